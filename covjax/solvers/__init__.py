"""Optimisers that compile whole and report whether they converged."""

"""Covariance predictors as pure JAX functions."""

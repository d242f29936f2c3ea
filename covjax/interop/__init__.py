"""Adapters for scikit-learn, skfolio and CVXPY."""

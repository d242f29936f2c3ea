"""Predictors of the mean."""

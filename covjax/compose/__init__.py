"""Predictors made from other predictors."""

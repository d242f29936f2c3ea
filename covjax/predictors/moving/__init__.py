"""Predictors that average recent rows under a decay."""

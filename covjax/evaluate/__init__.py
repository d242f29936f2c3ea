"""Measures of how good forecasts were."""

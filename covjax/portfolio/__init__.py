"""Portfolios as functions of a forecast, and what holding them would have earned."""

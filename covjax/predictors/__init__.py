"""The predictor families."""

"""Maps from the features that a user has to those that a predictor reads."""

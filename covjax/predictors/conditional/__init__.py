"""Covariances as a function of the features alone: the models that Barratt and Boyd survey."""

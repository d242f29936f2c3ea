"""GARCH and its multivariate forms, fitted by maximum likelihood."""

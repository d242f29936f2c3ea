"""The contract: predictors, forecasts, parameters, decays and their linear algebra."""

"""The model's formulas evaluated on data: terms, absorbed effects and regressors' origins."""

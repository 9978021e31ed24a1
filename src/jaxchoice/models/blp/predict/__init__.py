"""Predictions from a fit: forecasts, held-out densities and consumers' choice probabilities."""

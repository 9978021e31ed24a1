"""What a fit says of other data: forecasts, held-out densities and simulated consumers."""

"""The three models bound to data."""

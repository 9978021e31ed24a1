"""The model's formulas worked out for some data: terms, absorbed effects, origins and their checks."""

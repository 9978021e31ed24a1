"""The three models' default samplers."""

"""Reusable MCMC blocks: pure functions of a key, arrays and pytrees."""

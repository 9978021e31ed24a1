"""Runs any model's chains."""

"""Preparing data as a config asks: traits from another file, derived columns and a filter."""

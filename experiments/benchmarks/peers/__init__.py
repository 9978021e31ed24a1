"""Comparisons with bayesm, PyBLP and NUTS."""

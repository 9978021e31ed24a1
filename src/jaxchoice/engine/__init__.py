"""Runs any model's MCMC chains.

In this package a sweep is one MCMC iteration, which updates every parameter once. `details` are the
individual-level draws, such as each subject's coefficients, which are kept at only some draws.
"""

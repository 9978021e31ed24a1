"""Parameter sweeps: many fits of one config, over a grid of settings and their replications.

In this package a sweep is such a study, and not an MCMC iteration. A setting is one combination of
config values. A `Cell` is one fit: one replication of one setting.
"""

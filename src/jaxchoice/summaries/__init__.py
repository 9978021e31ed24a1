"""Summaries that the model families and `Fit` share: names, intervals, partitions and plots."""

"""Fitting a model, and using the `Fit`: summaries, prediction, post-estimation and storage."""

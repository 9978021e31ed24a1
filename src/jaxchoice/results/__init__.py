"""The `Fit`: summaries, prediction, plots and storage."""

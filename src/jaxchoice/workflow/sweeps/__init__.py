"""Many fits: a grid of settings, times replications."""

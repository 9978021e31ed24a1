"""A quick point estimate: the posterior's mode, with the subjects' own effects integrated out."""

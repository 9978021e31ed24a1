"""The three models' likelihoods, and the arrays on which they are computed."""

"""The default sampler's moves on the coefficients and on the two clusterings."""

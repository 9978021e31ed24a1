"""The default sampler's moves on the alternatives and on the consideration sets."""

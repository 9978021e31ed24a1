"""What the default sampler's moves need beyond `kernels.guided_hmc`."""

"""The logit for many outcomes, with two-way Dirichlet-process clustering."""

"""What XLA's GPU compiler makes of each sampler. None of it needs a card."""

"""The random-coefficient logit for market shares, with dynamic factors."""

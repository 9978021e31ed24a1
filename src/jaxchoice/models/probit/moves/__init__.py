"""The moves from which the mixture's samplers are assembled."""

"""Nibbering: the logit with clustered outcomes and levels."""

"""The speed of the samplers, and of the work before and after sampling."""

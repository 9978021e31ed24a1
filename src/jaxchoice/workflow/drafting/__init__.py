"""Drafting a config from a data file, for `jaxchoice init`."""

"""The model families, and the protocol through which the rest of the package uses them."""

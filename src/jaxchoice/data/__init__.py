"""Tables to validated arrays."""

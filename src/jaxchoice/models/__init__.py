"""Model families, and the protocol through which everything above knows them."""

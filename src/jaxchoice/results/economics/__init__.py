"""Post-estimation for any model: shares, elasticities, diversion, willingness to pay, surplus."""

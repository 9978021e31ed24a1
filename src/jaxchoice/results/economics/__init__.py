"""Post-estimation for any model that gives choice probabilities: substitution, worth and surplus."""

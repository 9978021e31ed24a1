"""Elimination by aspects and screening rules (Gilbride and Allenby 2006)."""

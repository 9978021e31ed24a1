"""Gilbride and Allenby (2006): screening rules and elimination by aspects."""

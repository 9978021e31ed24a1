"""Hernández-Mireles and Fok (2010): BLP with dynamic factors."""

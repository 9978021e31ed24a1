"""Configs, and the work of each command."""

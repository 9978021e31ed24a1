"""Configs, the work of each command, parameter sweeps and model-comparison studies."""

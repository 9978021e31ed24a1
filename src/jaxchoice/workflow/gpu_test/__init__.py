"""Testing a GPU against the CPU, on every model."""

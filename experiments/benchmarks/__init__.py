"""Time and memory. `scripts/benchmark` runs the main benchmarks of each family."""

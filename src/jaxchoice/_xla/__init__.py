"""What exists only for the compiler: its settings, and arithmetic that it would run slowly."""

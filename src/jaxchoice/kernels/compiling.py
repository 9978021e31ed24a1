"""The compiler's settings."""

# Where the processor has 512-bit vectors, XLA leaves them unused unless asked.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

"""The compiler's settings."""

# Where the processor has 512-bit vectors, XLA leaves them unused unless asked.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Now and then, two operations that XLA has fused get one name, and its newer emitter gives up.
EMITTER_FAULT = "Failed to translate module"
OLDER_EMITTER: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}

"""The compiler's settings."""

# Where the processor has 512-bit vectors, XLA leaves them unused unless asked.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Now and then, two operations that XLA has fused get one name, and its newer emitter gives up.
EMITTER_FAULT, OLDER_EMITTER = "Failed to translate module", {"xla_cpu_use_fusion_emitters": False}

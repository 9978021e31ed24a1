"""Options for the XLA compiler."""

# Where the processor has 512-bit vectors, XLA leaves them unused unless asked.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# Occasionally two operations that XLA has fused get the same name, and its newer code emitter fails
# with this message. The options below select the older emitter instead.
EMITTER_FAULT = "Failed to translate module"
OLDER_EMITTER: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}

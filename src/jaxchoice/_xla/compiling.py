"""Options for the XLA compiler."""

CPU_OPTIONS: dict[str, int | str] = {
    # Where the processor has 512-bit vectors, XLA leaves them unused unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # This pass removes every `optimization_barrier` before operations are fused. They are then
    # fused across it, often into loops that are not vectorised.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
GPU_OPTIONS = {
    # A GPU otherwise adds into one place from many threads, in an order that changes from run to
    # run. A resumed run would then not repeat the draws of an uninterrupted one.
    "xla_gpu_exclude_nondeterministic_ops": True,
    # Whether XLA's own matrix products compile depends on the data's shapes. cuBLAS takes any.
    "xla_gpu_enable_triton_gemm": False,
}
# Occasionally two operations that XLA has fused get the same name, and its newer code emitter fails
# with this message. The options below select the older emitter instead.
EMITTER_FAULT = "Failed to translate module"
OLDER_EMITTER: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}

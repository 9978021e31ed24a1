"""Starting JAX's backends, and saying why one of them would not start."""

import logging

import jax

from jaxchoice.errors import InputError

INSTALL_CUDA = 'pip install "jax[cuda13]"'
# What JAX's plugins said as they failed. JAX tries each only once, so the reasons must be kept.
_plugin_faults: list[str] = []


def _without_traceback(record: logging.LogRecord) -> bool:
    """Keep the reason why a plugin failed, and log it as one line in place of a traceback."""
    if record.exc_info and (error := record.exc_info[1]):
        _plugin_faults.append(" ".join(str(error).split()).rstrip("."))
        record.msg, record.args = "A plugin of JAX did not start: %s", (_plugin_faults[-1],)
        record.exc_info = None
    return True


def chosen_platforms() -> list[str]:
    """The platforms that JAX_PLATFORMS names. If there are none, JAX starts all that it can."""
    named = jax.config.jax_platforms  # type: ignore[attr-defined]
    return named.split(",") if named else []


def why_no_gpu() -> str:
    """Why JAX has no GPU, and what to do about it, without a final full stop."""
    platforms = chosen_platforms()
    if platforms and set(platforms) <= {"cpu"}:
        return f'JAX_PLATFORMS is "{",".join(platforms)}", which leaves GPUs out. Unset it'
    if _plugin_faults:
        return (
            f"JAX's plugin did not start ({_plugin_faults[0]}). Check that nvidia-smi lists a "
            f"card, and that all of CUDA is installed, with {INSTALL_CUDA}"
        )
    return f"For an NVIDIA card, check that nvidia-smi lists it, and run {INSTALL_CUDA}"


def _not_started(error: Exception) -> InputError:
    platforms = chosen_platforms()
    # JAX ends its message with advice in brackets, which ours replaces.
    reason = str(error).partition(" (set JAX_PLATFORMS")[0].partition(" (you may need")[0]
    if not platforms:
        return InputError(
            f"JAX could not start ({reason.rstrip('.')}). Check the card with nvidia-smi, or set "
            "JAX_PLATFORMS=cpu to do without it."
        )
    setting = f'JAX_PLATFORMS is "{",".join(platforms)}"'
    if not reason:  # JAX skips CUDA if it sees no card, and then asserts that it has a backend
        return InputError(
            f"{setting}, but JAX finds no GPU. {why_no_gpu()}; or unset JAX_PLATFORMS to use the "
            "CPU."
        )
    return InputError(
        f"{setting}, which JAX could not start ({reason.rstrip('.')}). Unset it, or set it to "
        '"cpu", or for an NVIDIA card to "cuda,cpu".'
    )


def local_devices(platform: str | None = None) -> list[jax.Device]:
    """This machine's devices of a platform, if it has any, or those that JAX uses by default.

    Raises:
        InputError: If JAX cannot start at all.
    """
    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(_without_traceback)
    try:
        default = jax.local_devices()
    except (AssertionError, RuntimeError) as error:
        raise _not_started(error) from None
    finally:
        logger.removeFilter(_without_traceback)
    try:
        return default if platform is None else jax.local_devices(backend=platform)
    except RuntimeError:
        return []

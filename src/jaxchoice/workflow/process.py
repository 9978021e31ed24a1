"""Which of JAX's platforms a command starts.

JAX starts every platform at its first use, and cannot stop one. So a command that has its process
to itself chooses them beforehand. One that is called from a user's program must not.
"""

from collections.abc import Iterable
from contextvars import ContextVar

OWN_PROCESS = ContextVar("own_process", default=False)


def with_cpu(platforms: str) -> str:
    """A value of JAX_PLATFORMS that offers the CPU too, and has the same default."""
    return f"{platforms},cpu" if platforms and "cpu" not in platforms.split(",") else platforms


def start_only_what_is_needed(devices: Iterable[str]) -> bool:
    """Leave any GPU alone if all these values of `device` are "cpu", and say whether it is."""
    import jax  # here, so that the command line can start without it

    if cpu_only := OWN_PROCESS.get() and set(devices) == {"cpu"}:
        jax.config.update("jax_platforms", "cpu")
    return cpu_only


def start_the_cpu_too() -> None:
    """Offer the CPU, even if JAX_PLATFORMS names only a GPU."""
    import jax

    named = jax.config.jax_platforms  # type: ignore[attr-defined]
    if OWN_PROCESS.get() and named:
        jax.config.update("jax_platforms", with_cpu(named))

"""Which form an algorithm takes, on a CPU or on a GPU.

A CPU is quickest at many small steps that stay in its cache. A GPU pays some microseconds to launch
each kernel, and more whenever the host must read a loop's test, so it wants a few large steps.
Where that difference matters, an algorithm has two forms and asks `on_gpu` which to trace.

Unlike `jax.lax.platform_dependent`, this traces only the form that is used, and lets a test run the
GPU's form on a CPU.
"""

from contextlib import AbstractContextManager

import jax

# JAX keys its caches of traced functions on this value, so one form is never taken for the other.
_chosen = jax.make_user_context(None)


def platform() -> str:
    """The platform whose forms are traced now, such as "cpu" or "gpu".

    It is that of JAX's default device, unless `forms_for` has chosen another.
    """
    if _chosen.value is not None:
        return _chosen.value
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def on_gpu() -> bool:
    """Whether to trace the forms that suit a GPU."""
    return platform() != "cpu"


def forms_for(name: str | None) -> AbstractContextManager:
    """Trace this platform's forms in this thread, whatever device runs them.

    With `None`, the forms follow the default device.
    """
    return _chosen(name)


def chosen_forms() -> str | None:
    """What `forms_for` has chosen in this thread, so that another thread can choose the same."""
    return _chosen.value

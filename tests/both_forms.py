"""Running a function in the CPU's forms and in the GPU's, both on whatever device is here."""

import jax
import numpy as np

from jaxchoice._xla.platforms import forms_for


def assert_forms_agree(function, *arguments, tolerance=1e-8):
    """The two forms are different programs, and give the same results."""
    programs, results = [], []
    for platform in ("cpu", "gpu"):
        with forms_for(platform):
            traced = jax.jit(function).trace(*arguments)
            programs.append(str(traced.jaxpr))
            results.append(jax.tree.leaves(traced.lower().compile()(*arguments)))
    assert programs[0] != programs[1]
    for on_cpu, on_gpu in zip(*results, strict=True):
        assert np.isfinite(on_cpu).all()
        np.testing.assert_allclose(on_gpu, on_cpu, tolerance, tolerance)

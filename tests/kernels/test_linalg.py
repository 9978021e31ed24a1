import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients

from jaxchoice.kernels.linalg import inverse_root

pytestmark = pytest.mark.usefixtures("x64")
HALVES = np.random.default_rng(0).normal(size=(2, 3, 4, 9))


@pytest.mark.parametrize("function", [inverse_root, jax.vmap(jax.vmap(inverse_root))])
def test_values_and_gradients(function):
    matrices = HALVES @ HALVES.mT
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(function(jnp.array(matrices)), expected, atol=1e-12)
    assert_gradients(lambda half: jnp.sin(function(half @ half.mT)).sum(), jnp.array(HALVES))


@pytest.mark.parametrize("function", [inverse_root, jax.vmap(inverse_root)])
def test_lapack_never_gets_a_stack(function):
    """Stacks from several threads at once can hang jaxlib."""
    text = (
        jax.jit(function).trace(jnp.zeros((7, 4, 4))).lower(lowering_platforms=("cpu",)).as_text()
    )
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls
    assert not any("7x4x4" in line for line in calls)

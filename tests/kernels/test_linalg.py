import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients

from jaxchoice._xla import linalg
from jaxchoice._xla.linalg import inverse_root

pytestmark = pytest.mark.usefixtures("x64")
HALVES = np.random.default_rng(0).normal(size=(2, 3, 4, 9))


@pytest.mark.standard
@pytest.mark.parametrize("most_eliminated", [0, 16])
@pytest.mark.parametrize("function", [inverse_root, jax.vmap(jax.vmap(inverse_root))])
def test_values_and_gradients(function, most_eliminated, monkeypatch):
    monkeypatch.setattr(linalg, "MOST_ELIMINATED", most_eliminated)
    assert np.isnan(function(-jnp.array(HALVES @ HALVES.mT))).any((2, 3)).all()
    matrices = HALVES @ HALVES.mT
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(function(jnp.array(matrices)), expected, atol=1e-12)
    assert_gradients(lambda half: jnp.sin(function(half @ half.mT)).sum(), jnp.array(HALVES))


@pytest.mark.parametrize("function", [inverse_root, jax.vmap(inverse_root)])
def test_lapack_never_gets_a_stack(function):
    """Stacks from several threads at once can hang jaxlib."""
    text = (
        jax.jit(function).trace(jnp.zeros((7, 40, 40))).lower(lowering_platforms=("cpu",)).as_text()
    )
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls
    assert not any("7x40x40" in line for line in calls)

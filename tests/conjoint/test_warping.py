"""The coordinates of rare aspects, against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchoice.models.conjoint.moves import warping
from jaxchoice.models.conjoint.moves.warping import RareWarp

pytestmark = pytest.mark.usefixtures("x64")
ANCHOR = np.array([2.0, -3, 1, -9, -4])
WARP = RareWarp.about(ANCHOR, np.array([True, True, True, True, False]), 400)
moved = jax.jit(WARP.moved)


def test_only_rare_aspects_whose_means_are_free_are_bent():
    assert WARP.rare.tolist() == [False, True, False, True, False]


@pytest.mark.standard
@pytest.mark.parametrize("depth", [-4.0, 0, 20, 60, 2000])
def test_a_change_can_be_undone_and_has_the_jacobian_claimed(depth):
    beta, change = ANCHOR - [0, 0, 0, depth, 0], np.array([0.02, -0.01, 0.03, 0.02, 0])
    there, log_jacobian = moved(beta, change)
    np.testing.assert_allclose(moved(there, -change)[0], beta, atol=1e-10)
    assert there[-1] == beta[-1]

    def by_autodiff(change):
        return jnp.linalg.slogdet(jax.jacrev(lambda c: moved(beta, c)[0])(change))[1]

    gain = log_jacobian - moved(beta, 0 * change)[1]
    np.testing.assert_allclose(gain, by_autodiff(change) - by_autodiff(0 * change), atol=1e-9)


def test_information_changes_coordinates_with_the_same_jacobian(monkeypatch):
    monkeypatch.setattr(warping, "BEND", 0)
    rng, jacobian = np.random.default_rng(0), np.eye(7)
    beta, half = ANCHOR + rng.normal(size=5), rng.normal(size=(7, 7))
    jacobian[:5, :5] = jax.jacrev(lambda c: moved(beta, c)[0])(np.zeros(5))
    expected = (half @ jacobian).T @ (half @ jacobian)
    np.testing.assert_allclose(WARP.information(beta, half.T @ half), expected)

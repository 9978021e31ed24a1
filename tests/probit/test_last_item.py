"""The draw of the last item's residual sd frees a nearly singular matrix, and spoils no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxchoice.kernels import ghk
from jaxchoice.models.probit.moves.last_item import draw_residual_sd
from jaxchoice.models.probit.moves.uncentred import Paths
from jaxchoice.models.probit.state import Answers, State

SUBJECTS, DRAWS = 20, 200


def draws_from(last_row):
    """The second item's residual sds, where its answers are too predictable to say anything."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (SUBJECTS, 2, 1))
    answers, uniforms = Answers(x, x[..., 0].T), jnp.asarray(rng.uniform(0.1, 0.9, (2, SUBJECTS)))
    state = State(*[None] * len(State._fields))._replace(
        segment=np.zeros(SUBJECTS, int),
        beta=np.array([[8.0]]),
        roots=np.array([[[1.0, 0.0], last_row]]),
    )

    def draw(key, answers, state):
        means = answers.means(state.beta, state.member)
        path = ghk.trace(means, state.roots, state.member, answers.signs, uniforms)
        return draw_residual_sd(key, answers, state, Paths(uniforms, path))[0].roots[0, 1, 1]

    keys = jax.random.split(jax.random.key(0), DRAWS)
    return np.asarray(jax.jit(jax.vmap(draw, (0, None, None)))(keys, answers, state))


@pytest.mark.parametrize("sd", [1e-2, 1e-5])
def test_one_draw_usually_leaves_a_nearly_singular_matrix(sd):
    assert (draws_from([(1 - sd**2) ** 0.5, sd]) > 0.1).mean() > 0.7


def test_the_identity_is_left_as_it_is():
    assert (draws_from([0.0, 1.0]) == 1).all()

"""The integration check looks at as many draws as its verdict needs."""

import numpy as np
import pytest

from jaxchoice.models.blp.integration_check import mean_change

pytestmark = pytest.mark.standard


def estimated_move(seed, move, noise):
    """The posterior is standard normal, so the mean gradient is the move in sds."""
    rng, visited = np.random.default_rng(seed), []

    def change_at(position):
        visited.append(position[0])
        return np.array([move + noise * rng.normal(), 0]), {}

    gradient, _ = mean_change(change_at, rng.normal(size=(1200, 2)))
    return gradient[0], visited


@pytest.mark.parametrize(("move", "too_large"), [(1.0, True), (0.0, False)])
def test_the_verdict_is_right_where_draws_differ_as_widely_as_in_the_automobile_data(
    move, too_large
):
    # Eight draws alone would miss the large move 12% of the time, and invent one 24% of the time.
    moves = np.array([estimated_move(seed, move, noise=1.2)[0] for seed in range(400)])
    assert ((np.abs(moves) > 0.5) != too_large).mean() < 0.03


@pytest.mark.parametrize("move", [0.1, 3.0, np.nan])
def test_a_clear_verdict_takes_eight_draws(move):
    assert len(estimated_move(0, move, noise=0.1)[1]) == 8


def test_a_doubtful_verdict_takes_64_different_draws():
    visited = estimated_move(0, move=0.5, noise=3.0)[1]
    assert len(visited) == len(set(visited)) == 64

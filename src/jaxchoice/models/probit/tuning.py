"""The curvature of the GHK weights, measured on the host during warm-up."""

import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Float

from jaxchoice.models.probit.state import Answers, State, Tuning
from jaxchoice.random.tails import UNBOUNDED

# A segment's information is measured on a sample of its members, whose size times the square of the
# number of items is about this at most.
MOST_CELLS = 400_000


def _hazard(bound: np.ndarray) -> np.ndarray:
    return (2 / np.pi) ** 0.5 / scipy.special.erfcx(-np.minimum(bound, 30) / 2**0.5)


def _information(
    x: Float[np.ndarray, "subject item term"],
    signs: Float[np.ndarray, "item subject"],
    latents: Float[np.ndarray, "item subject"],
    beta: Float[np.ndarray, " term"],
    root: Float[np.ndarray, "item item"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One segment's Gauss-Newton information for each member. See `Tuning`."""
    shocks = scipy.linalg.solve_triangular(root, latents - (x @ beta).T, lower=True)
    bounds = np.where(signs == 0, UNBOUNDED, signs * (latents / root.diagonal()[:, None] - shocks))
    slope = _hazard(bounds)
    curvature, follows = slope * (slope + bounds), slope / _hazard(-signs * shocks)
    # How each item's bound, and then its shock, responds to each item's mean.
    of_bounds, of_shocks = np.zeros((2, *signs.shape, len(root)))
    for item, row in enumerate(root):
        of_bounds[item] = np.tensordot(row[:item], of_shocks[:item], 1)
        of_bounds[item, :, item] += 1
        of_bounds[item] /= row[item]
        of_shocks[item] = -follows[item, :, None] * of_bounds[item]
    scaled = (np.sqrt(curvature.clip(0))[..., None] * of_bounds).swapaxes(0, 1)
    in_beta, members = (scaled @ x).reshape(-1, beta.size), signs.shape[1]
    in_means = (scaled**2).sum(1).T
    in_scale = (in_means * (root.diagonal()[:, None] * bounds) ** 2).mean(1)
    return in_beta.T @ in_beta / members, in_means.mean(1), in_scale


def retune(answers: Answers, state: State, memory: float) -> Tuning:
    """A chain's tuning, with a share `memory` of the old. All arrays are NumPy's."""
    fields = [np.array(field) for field in state.tuning]
    most = max(MOST_CELLS // len(answers.signs) ** 2, 100)
    for segment in np.unique(state.segment):
        members = np.flatnonzero(state.segment == segment)
        members = members[:: -(-members.size // most)]
        x = np.asarray(answers.x if answers.shared else answers.x[members])
        arrays = answers.signs[:, members], state.latents[:, members]
        information = _information(
            x, *map(np.asarray, (*arrays, state.beta[segment], state.roots[segment]))
        )
        for field, value in zip(fields, information, strict=False):
            field[segment] = value + memory * (field[segment] - value)
    return Tuning._make(fields)

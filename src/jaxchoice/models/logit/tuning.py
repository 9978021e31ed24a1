"""Tuning the logits' samplers during warm-up, in NumPy so that it costs no compilation."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxchoice.kernels.separation import SeparationPrior
from jaxchoice.models.logit.density import Panel
from jaxchoice.models.logit.state import SetPrior, State
from jaxchoice.models.tastes.state import TastePrior, Tuning
from jaxchoice.models.tastes.tuning import (
    FEW_ALTERNATIVES,
    Information,
    Trajectory,
    preconditioners,
)

# The mean log advantage of a subject's current cluster above which `locks_in` is true.
LOCK_IN = 2.0
# A covariance mixes slowest, and gains from a longer trajectory.
STRETCH = 1.6
# The prior that separates the sds from the correlations leaves both with a wide marginal posterior.
# Only a trajectory in which the subjects move too can cross it.
LONGEST_JOINT_STRETCH = 4.0


def locks_in(panel: Panel, prior: SetPrior) -> bool:
    """Whether subjects stick in their clusters enough to be worth collapsed Gibbs updates.

    A subject's choice of an alternative raises its cluster's attention to it by a factor of up to
    (a + 1) / a, where a is the first shape of the beta prior. That favours the cluster that the
    subject is already in. The log of the factor is summed over all that a subject chose, and
    averaged over the subjects.
    """
    a = np.asarray(prior.shapes[0])
    return bool(((panel.picks[:, : a.size] > 0) @ np.log1p(1 / a)).mean() > LOCK_IN)


def _coefficients(state: State) -> Float[np.ndarray, "subject term"]:
    """Each subject's coefficients, for a state held in NumPy arrays."""
    tastes = state.tastes
    if tastes.upper_level is not None:
        return np.asarray(tastes.coefficients)
    fixed = tastes.beta.size - tastes.deviations.shape[1]
    return np.asarray(tastes.beta) + np.pad(tastes.deviations, ((0, 0), (0, fixed)))


def _information(panel: Panel, state: State) -> Information:
    """The Fisher information about the subjects' coefficients and the constants, at one state."""
    tastes, owner = state.tastes, np.asarray(panel.owner)
    (subjects, alts), terms = panel.picks.shape, tastes.beta.size
    utility = np.einsum("bk,bktj->btj", _coefficients(state)[owner], panel.x) + tastes.constants
    offered = panel.available if state.sets is None else panel.available & state.sets[owner, None]
    utility = np.where(offered, utility, -1e300)
    odds = np.exp(utility - utility.max(-1, keepdims=True))
    probability = offered * odds / odds.sum(-1, keepdims=True)

    centred = panel.x - np.einsum("bktj,btj->bkt", panel.x, probability)[..., None]
    if tastes.upper_level is not None:
        centred *= np.asarray(tastes.stretch)[owner, :, None, None]
    weighted = centred * probability[:, None]
    flat = (len(owner), terms, probability[0].size)
    starts = np.searchsorted(owner, np.arange(subjects))
    of_coefficients = np.add.reduceat(
        weighted.reshape(flat) @ centred.reshape(flat).swapaxes(1, 2), starts
    )
    cross = np.add.reduceat(weighted.sum(2), starts)

    shares = probability.reshape(-1, alts)
    return Information(of_coefficients, cross, np.diag(shares.sum(0)) - shares.T @ shares)


def _trajectory(prior: TastePrior) -> Trajectory:
    random = prior.covariance.scale.size
    # With many alternatives a gradient is costly, and the constants and the sets mix more slowly
    # than the covariance anyway.
    if isinstance(prior.covariance, SeparationPrior) and prior.free.size <= FEW_ALTERNATIVES:
        return Trajectory(jointly=True, stretch=min(2 + random / 4, LONGEST_JOINT_STRETCH))
    return Trajectory(stretch=STRETCH if random else 1)


def tune(
    panel: Panel, prior: TastePrior, states: Sequence[State], previous: Tuning | None, memory: float
) -> Tuning:
    """Fit the preconditioners to the chains' states. See `tastes.tuning.preconditioners`."""
    information = (_information(panel, state) for state in states)
    return preconditioners(prior, states, information, previous, memory, _trajectory(prior))

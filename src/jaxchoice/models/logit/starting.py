"""First states, the mixture's truncation level, and draws from its prior. All is in NumPy."""

from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float, Int

from jaxchoice.kernels.sticks import truncation_for
from jaxchoice.models.logit.density import Panel
from jaxchoice.models.logit.sets import non_empty_by_cluster
from jaxchoice.models.logit.state import Mixture, SetPrior, State
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.state import TastePrior, Tastes
from jaxchoice.models.tastes.utility import Utility

MOST_CLUSTERS = 200
# Smaller clusters than this are left to the sampler's own splits and merges.
SMALLEST_HALVED = 50


def first_truncation(prior: SetPrior, subjects: int) -> int:
    """A truncation level that is high enough for the prior's 99.5th percentile of concentration."""
    shape, rate = prior.concentration
    concentration = scipy.stats.gamma.ppf(0.995, shape, scale=1 / rate)
    return min(truncation_for(concentration, subjects), MOST_CLUSTERS)


def first_state(
    rng: np.random.Generator,
    panel: Panel,
    taste_prior: TastePrior,
    set_prior: SetPrior | None,
    utility: Utility,
    truncation: int,
) -> State:
    """A random start, more dispersed than a posterior draw, at which the likelihood is finite."""
    (subjects, alts), random = panel.picks.shape, taste_prior.covariance.scale.size
    widest, spread = np.abs(panel.x).max((0, 2, 3)), utility.spread
    scale = np.minimum(0.5 / spread, 30 / widest / np.sqrt(max(spread.size, 1)))
    beta = scale * rng.normal(size=spread.size)
    beta = np.where(taste_prior.beta_variance > 0, beta, taste_prior.beta_mean)
    log_shares = np.log((panel.picks.sum(0) + 0.5) / (panel.available.sum((0, 1)) + 1))
    constants = log_shares - log_shares[np.argmin(taste_prior.free)] + rng.normal(0, 0.5, alts)
    sd = scale[:random] * np.exp(rng.uniform(-0.7, 0.7, random))
    deviations = rng.normal(0, sd, (subjects, random))
    tastes = on_host(Tastes, beta, constants * taste_prior.free, np.diag(sd), deviations)
    tastes = utility.upper_terms.first_state(tastes, scale)
    step_sizes: Any = {
        "subjects": np.full(subjects, 0.7),
        "population": np.full(1, 0.5),
        "alternatives": np.full(alts, 0.4),
        "weights": np.full(1, 0.1),
        "mixture": np.full(1, 0.1),
    }
    mixture = None if set_prior is None else _first_mixture(rng, panel, set_prior, truncation)
    return State(tastes, mixture, step_sizes)


def _first_mixture(
    rng: np.random.Generator, panel: Panel, prior: SetPrior, truncation: int
) -> Mixture:
    subjects, alts = panel.picks.shape
    a, b = np.asarray(prior.shapes)
    sets = np.array(panel.picks > 0)
    sets[:, : a.size] |= rng.random((subjects, a.size)) < rng.uniform(0.2, 1.2) * a / (a + b)
    sets[:, a.size : alts] = True
    # Spare clusters die out quickly, while missing ones are slow to appear, so start with many.
    labels = rng.integers(rng.integers(truncation // 4 + 1, truncation // 2 + 2), size=subjects)
    members = np.eye(truncation)[labels].T
    counts, sizes = members @ sets[:, : a.size], members.sum(1)
    logits = np.log(a + counts) - np.log(b + sizes[:, None] - counts)
    concentration = np.array(rng.gamma(prior.concentration.shape + 1) / prior.concentration.rate)
    return on_host(Mixture, sets, labels, logits, _sticks_for(sizes, concentration), concentration)


def _sticks_for(
    sizes: Int[np.ndarray, " cluster"], concentration: Any
) -> Float[np.ndarray, " cluster-1"]:
    """The log odds of the sticks' conditional means, given the clusters' sizes."""
    return np.log(1 + sizes[:-1]) - np.log(concentration + sizes.sum() - np.cumsum(sizes)[:-1])


def with_large_clusters_halved(state: State) -> State:
    """Divide each large cluster in two alike, the largest first, while labels are to spare.

    A chain can hold two overlapping groups of subjects in one cluster for thousands of sweeps,
    since a new cluster starts too small to tell them apart. Two halves can draw apart if there are
    two groups, and otherwise one of them dies out. This is no valid MCMC move, so only warm-up may
    make it.
    """
    mixture = state.mixture
    assert mixture is not None
    labels, logits = np.array(mixture.labels), np.array(mixture.attention_logits)
    sizes = np.bincount(labels, minlength=len(logits))
    large = np.argsort(-sizes, kind="stable")[: (sizes >= SMALLEST_HALVED).sum()]
    # The last label stays empty, since its use would be taken for a truncation that is too low.
    for old, new in zip(large, np.flatnonzero(sizes[:-1] == 0), strict=False):
        labels[np.flatnonzero(labels == old)[::2]], logits[new] = new, logits[old]
    sticks = _sticks_for(np.bincount(labels, minlength=len(logits)), mixture.concentration)
    halved = mixture.sets, labels, logits, sticks.astype(logits.dtype), mixture.concentration
    return state._replace(mixture=on_host(Mixture, *halved))


def with_more_clusters(states: list[State], stats: dict[str, np.ndarray]) -> list[State]:
    """Raise the truncation level, if the last cluster is in use or soon would be."""
    mixtures = [state.mixture for state in states if state.mixture is not None]
    truncation, subjects = len(mixtures[0].attention_logits), mixtures[0].labels.size
    concentration = stats["concentration"]
    overflow = subjects * (concentration / (1 + concentration)) ** (truncation - 1)
    if truncation >= MOST_CLUSTERS or (max(overflow.mean(), stats["at_capacity"].mean()) < 0.04):
        return states
    wanted = truncation_for(float(np.quantile(concentration, 0.95)), subjects, overflow=0.005)
    extra = min(max(wanted, truncation * 4 // 3 + 1), MOST_CLUSTERS) - truncation

    def grown(mixture: Mixture) -> Mixture:
        # Any finite values will do, since every iteration redraws the empty clusters.
        logits: Any = np.pad(mixture.attention_logits, ((0, extra), (0, 0)), "edge")
        sticks: Any = np.pad(mixture.stick_logits, (0, extra))
        return mixture._replace(attention_logits=logits, stick_logits=sticks)

    return [s._replace(mixture=grown(m)) for s, m in zip(states, mixtures, strict=True)]


def prior_mixtures(
    rng: np.random.Generator, prior: SetPrior, truncation: int, draws: int, given_non_empty: bool
) -> tuple[
    Float[np.ndarray, " draw"],
    Float[np.ndarray, "draw cluster"],
    Float[np.ndarray, "draw cluster inside"],
]:
    """Draw concentrations, cluster weights and attention probabilities from the prior.

    With `given_non_empty`, the stick-breaking prior describes the clusters' shares among the sets
    that are not empty. The weights that are returned are always the shares among all sets.
    """
    concentration = rng.gamma(prior.concentration.shape, 1 / prior.concentration.rate, draws)
    sticks = rng.beta(1, concentration[:, None], (draws, truncation))
    sticks[:, -1] = 1
    weights = sticks * np.cumprod(np.column_stack([np.ones(draws), 1 - sticks[:, :-1]]), axis=1)
    a, b = prior.shapes
    attention = rng.beta(a, b, (draws, truncation, a.size))
    if given_non_empty:
        weights /= non_empty_by_cluster(attention).clip(1e-30)
        weights /= weights.sum(1, keepdims=True)
    return concentration, weights, attention

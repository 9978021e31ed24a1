"""Probabilities of answers under posterior draws, by GHK."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Array, Bool, Float, Int
from scipy.stats import qmc

from jaxchoice._xla.compiling import CPU_OPTIONS
from jaxchoice.kernels.ghk import node_bounds
from jaxchoice.models.probabilities import Changes, RandomUtility, Table, Units
from jaxchoice.random.tails import log_cdf
from jaxchoice.summaries.naming import pooled, symmetric

# A log likelihood is biased down by its simulation variance, so it gets more nodes than a ratio.
LIKELIHOOD_NODES, RATIO_NODES = 512, 64
# Draws are thinned to about this many steps of GHK in all, which is some ten seconds.
WORK, FEWEST_DRAWS = 4 * 10**8, 20
PATHS_AT_ONCE = 4096


class Mixture(NamedTuple):
    """One value of the parameters, or several on a first axis."""

    size: Float[np.ndarray, "*draw segment"]
    beta: Float[np.ndarray, "*draw segment term"]
    corr: Float[np.ndarray, "*draw segment pair"]  # no pairs if the items are independent

    @classmethod
    def of(cls, draws: xr.Dataset) -> "Mixture":
        beta = pooled(draws["beta"])
        size = pooled(draws["size"]) if "size" in draws else np.ones(beta.shape[:2])
        return cls(size, beta, pooled(draws["corr"]) if "corr" in draws else beta[..., :0])

    def nodes(self, wanted: int) -> int:
        """For independent items, one node is exact."""
        return wanted if self.corr.size else 1

    def thinned(self, rng: np.random.Generator, steps: int) -> Iterator["Mixture"]:
        """As many draws as are affordable at this many steps for each segment.

        One is picked at random from each stretch of the chains. So the differences between seeds
        show the error of thinning too.
        """
        draws, segments = self.size.shape
        count = min(max(WORK // (steps * segments), FEWEST_DRAWS), draws)
        edges = np.arange(count + 1) * draws // count
        for index in rng.integers(edges[:-1], edges[1:]):
            yield Mixture(*(field[index] for field in self))

    def matrices(self, items: int) -> Float[np.ndarray, "segment item item"]:
        """One value's correlations. Items beyond the fitted ones are independent of the rest."""
        matrices = np.tile(np.eye(items), (self.size.size, 1, 1))
        fitted = int((2 * self.corr.shape[1]) ** 0.5) + 1
        matrices[:, :fitted, :fitted] = symmetric(self.corr, fitted)
        return matrices


class Cases(NamedTuple):
    """Distinct patterns of regressors and answers, and the one that each subject has."""

    x: Float[np.ndarray, "#case item term"]
    signs: Int[np.ndarray, "case item"]
    pattern: Int[np.ndarray, " subject"]

    @classmethod
    def of(cls, x: np.ndarray, signs: np.ndarray) -> "Cases":
        if len(x) > 1:
            return cls(x, signs, np.arange(len(signs)))
        return cls(x, *np.unique(signs, axis=0, return_inverse=True))


def shifted(
    nodes: Float[Array, "node item"], shifts: Float[Array, "case item"]
) -> Float[Array, "case node item"]:
    """Each case's own open uniforms."""
    # Folding keeps a shifted lattice's error small for an integrand that is not periodic.
    return abs(2 * ((nodes + shifts[:, None]) % 1) - 1).clip(1e-12, 1 - 1e-12)


def _log_probabilities(
    means: Array, root: Array, signs: Array, nodes: Array, shifts: Array
) -> Array:
    logs = log_cdf(node_bounds(means, root, signs, shifted(nodes, shifts)))
    return jax.nn.logmeanexp(jax.numpy.stack([logs[:-1].sum(0), logs.sum(0)]), -1)


_compiled = jax.jit(_log_probabilities, compiler_options=CPU_OPTIONS)


def _joint(
    rng: np.random.Generator, cases: Cases, mixture: Mixture, nodes: np.ndarray, order: np.ndarray
) -> Float[np.ndarray, "2 segment subject"]:
    """The joint log probability of each segment and a subject's answers.

    The first result leaves out the last item in `order`, and the second includes it.
    """
    count, items = cases.signs.shape
    roots = np.linalg.cholesky(mixture.matrices(items)[:, order][:, :, order])
    batch = min(PATHS_AT_ONCE // len(nodes), 512)
    padded = np.arange(-(-count // batch) * batch).reshape(-1, batch) % count
    signs, shifts, by_segment = cases.signs[:, order], rng.random((count, items)), []
    for beta, root in zip(mixture.beta, roots, strict=True):
        means = np.broadcast_to((cases.x @ beta)[:, order], signs.shape)
        parts = [_compiled(means[rows], root, signs[rows], nodes, shifts[rows]) for rows in padded]
        by_segment.append(np.hstack(parts)[:, :count])
    with np.errstate(divide="ignore"):
        return (np.stack(by_segment, 1) + np.log(mixture.size)[:, None])[..., cases.pattern]


def sobol_nodes(rng: np.random.Generator, count: int, items: int) -> Float[np.ndarray, "node item"]:
    """Scrambled nodes for GHK. `count` is a power of two."""
    return qmc.Sobol(items, rng=rng).random(count)


def log_likelihoods(
    rng: np.random.Generator,
    x: Float[np.ndarray, "#subject item term"],
    signs: Int[np.ndarray, "subject item"],
    mixtures: Mixture,
) -> Float[np.ndarray, "draw subject"]:
    """For some of the draws, the log probability of all of each subject's answers."""
    cases, count, items = Cases.of(x, signs), mixtures.nodes(LIKELIHOOD_NODES), signs.shape[1]
    nodes, thinned = sobol_nodes(rng, count, items), mixtures.thinned(rng, cases.signs.size * count)
    joint = (_joint(rng, cases, mixture, nodes, np.arange(items))[1] for mixture in thinned)
    return np.array([scipy.special.logsumexp(values, 0) for values in joint])


def given_the_others(
    rng: np.random.Generator,
    x: Float[np.ndarray, "#subject item term"],
    signs: Int[np.ndarray, "subject item"],
    wanted: Bool[np.ndarray, "subject item"],
    mixtures: Mixture,
) -> Float[np.ndarray, "subject item"]:
    """The probability of a yes for each wanted subject and item, given the other answers."""
    items, count, cases_by_item = signs.shape[1], mixtures.nodes(RATIO_NODES), {}
    for item in np.flatnonzero(wanted.any(0)):
        asked = wanted[:, item]
        yes = np.where(np.arange(items) == item, np.int8(1), signs[asked])
        cases_by_item[item] = Cases.of(x if len(x) == 1 or asked.all() else x[asked], yes)
    steps = count * sum(cases.signs.size for cases in cases_by_item.values())
    total, nodes, draws = np.zeros(signs.shape), sobol_nodes(rng, count, items), 0
    for mixture in mixtures.thinned(rng, steps):
        draws += 1
        for item, cases in cases_by_item.items():
            order = np.append(np.delete(np.arange(items), item), item)
            others, both = scipy.special.logsumexp(_joint(rng, cases, mixture, nodes, order), 1)
            total[wanted[:, item], item] += np.exp(both - others)
    return total / draws


@dataclass(frozen=True, eq=False)
class ProbitProbabilities(RandomUtility):
    """Consumers who take every item whose utility is positive."""

    segment: Int[np.ndarray, " unit"]
    correlations: Float[np.ndarray, "segment alt alt"]

    @cached_property
    def probability(self) -> Table:
        return scipy.special.ndtr(self.utility) * self.considered

    @property
    def weights(self) -> Units:
        equal = np.full(self.segment.size, 1 / self.segment.size)
        return equal if self.masses is None else self.masses

    @property
    def _density(self) -> Table:
        return np.exp(-(self.utility**2) / 2) / np.sqrt(2 * np.pi) * self.considered

    @property
    def values(self) -> Units:
        return self.worth.sum(1)

    @cached_property
    def worth(self) -> Table:
        return self.utility * self.probability + self._density

    def gains(self, after: Self) -> Table:
        return after.worth - self.worth

    def mean_probability(self, after: Self) -> Table:
        changes, means = after.utility - self.utility, (self.probability + after.probability) / 2
        return np.divide(self.gains(after), changes, means, where=np.abs(changes) > 1e-4)

    def probability_alone(self, columns: Int[np.ndarray, " some"], changes: Changes) -> Changes:
        return scipy.special.ndtr(self.utility[:, columns] + changes) * self.considered[:, columns]

    def jacobian(self, slopes: Table, together: bool) -> Float[np.ndarray, "alt changes"]:
        own_derivatives = self.weights @ (self._density * slopes)
        return own_derivatives[:, None] if together else np.diag(own_derivatives)

    def simulate(self, rng: np.random.Generator) -> Bool[np.ndarray, "unit alt"]:
        errors = rng.normal(size=self.utility.shape)
        for number, root in enumerate(np.linalg.cholesky(self.correlations)):
            errors[self.segment == number] @= root.T
        return (self.utility + errors > 0) & self.considered

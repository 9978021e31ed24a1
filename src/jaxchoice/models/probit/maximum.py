"""The mixture's largest likelihood over some of its terms, which is what BIC needs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.compiling import CPU_OPTIONS
from jaxchoice.errors import SamplingWarning
from jaxchoice.kernels.ghk import ghk_log_probability
from jaxchoice.kernels.uniform_correlation import unit_rows
from jaxchoice.models.probit import predict
from jaxchoice.models.probit.density import independent_log_likelihood
from jaxchoice.models.probit.predict import Cases, Mixture

# The search has fewer nodes than the evaluation of its result, since it needs many passes. A pass
# has about this many steps of GHK, if that leaves it between these numbers of nodes.
WORK, FEWEST_NODES, MOST_NODES = 2 * 10**6, 32, 256
# It stops once an iteration gains less than this much log likelihood.
SMALLEST_GAIN, MOST_ITERATIONS = 1e-3, 300
# The search is checked on other nodes this often, and is called short of the maximum if its own
# nodes promised this much more log likelihood.
CHECK_EVERY, LARGEST_SHORTFALL = 10, 1.0
# The maximum may lie at a singular correlation matrix, so correlations are shrunk by this much to
# keep a Cholesky factor.
RIDGE = 1e-8
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Free(NamedTuple):
    """The parameters, in coordinates that have no constraints."""

    log_sizes: Float[np.ndarray, " segment"]
    beta: Float[np.ndarray, "segment term"]
    below: Float[np.ndarray, "segment pair"]  # of Cholesky factors scaled to a unit diagonal


def _roots(below: Array | np.ndarray, items: int) -> Float[Array, "segment item item"]:
    eyes = jnp.tile(jnp.eye(items), (len(below), 1, 1))
    return unit_rows(eyes.at[:, *np.tril_indices(items, -1)].set(below))


def _log_likelihood(
    free: _Free, x: Array, signs: Array, counts: Array, nodes: Array, shifts: Array
) -> Float[Array, ""]:
    """The log likelihood of a batch of cases, each of which stands for `counts` subjects."""
    means = jnp.einsum("imp,kp->kim", x, free.beta)
    if free.below.size:
        uniforms = predict.shifted(nodes, shifts)
        logs = jax.lax.map(
            lambda segment: ghk_log_probability(segment[0], segment[1], signs, uniforms),
            (jnp.broadcast_to(means, (len(means), *signs.shape)), _roots(free.below, x.shape[1])),
        )
    else:
        logs = independent_log_likelihood(means, signs)
    return counts @ jax.nn.logsumexp(logs + jax.nn.log_softmax(free.log_sizes)[:, None], 0)


_value_and_gradient = jax.jit(jax.value_and_grad(_log_likelihood), compiler_options=CPU_OPTIONS)


def _batches(rng: np.random.Generator, cases: Cases, start: Mixture) -> list[tuple]:
    """The arguments of `_log_likelihood`, padded to one shape with cases that count for nothing."""
    (count, items), weights = cases.signs.shape, np.bincount(cases.pattern).astype(float)
    affordable = np.clip(WORK / (cases.signs.size * start.size.size), FEWEST_NODES, MOST_NODES)
    nodes = predict.sobol_nodes(rng, start.nodes(2 ** int(np.log2(affordable))), items)
    shifts, size = rng.random((count, items)), min(predict.PATHS_AT_ONCE // len(nodes), 512)
    batches = []
    for padded in np.arange(-(-count // size) * size).reshape(-1, size):
        rows = padded % count
        x = cases.x if len(cases.x) == 1 else cases.x[rows]
        batches.append(
            (x, cases.signs[rows], weights[rows] * (padded < count), nodes, shifts[rows])
        )
    return batches


def _whiteners(
    gram: Float[np.ndarray, "term term"], kept: Bool[np.ndarray, "segment term"]
) -> Float[np.ndarray, "segment term term"]:
    """For each segment, W such that W W' inverts the kept terms' block, and is zero elsewhere."""
    both = kept[:, None] & kept[..., None]
    return both * np.linalg.inv(np.linalg.cholesky(np.where(both, gram, np.eye(len(gram))))).mT


def _descend(loss: Loss, on_other_nodes: Loss, size: int) -> Float[np.ndarray, " step"]:
    """The steps that minimise a simulated loss, for as long as other nodes confirm the gains.

    Near a singular matrix GHK is noisy, and a search that went on would only fit that noise.
    """
    path = [np.zeros(size)]
    checked = [(on_other_nodes(path[0])[0], path[0])]

    def check(steps: np.ndarray) -> None:
        path.append(steps.copy())
        if len(path) % CHECK_EVERY == 0:
            checked.append((on_other_nodes(steps)[0], path[-1]))
            if not checked[-1][0] < checked[-2][0]:
                raise StopIteration

    options = {"maxiter": MOST_ITERATIONS, "ftol": SMALLEST_GAIN / max(checked[0][0], 1)}
    result = scipy.optimize.minimize(
        loss, path[0], jac=True, method="L-BFGS-B", callback=check, options=options
    )
    checked.append((on_other_nodes(result.x)[0], result.x))
    best = min(checked, key=lambda pair: pair[0])[1]
    if result.nit >= MOST_ITERATIONS or loss(best)[0] - result.fun > LARGEST_SHORTFALL:
        warnings.warn(
            "The search stopped short of the largest likelihood, so BIC is too large. The model "
            "may have more parameters than the answers can pin down: compare held-out scores.",
            SamplingWarning,
            stacklevel=5,
        )
    return best


def maximise(
    rng: np.random.Generator,
    x: Float[np.ndarray, "#subject item term"],
    signs: Int[np.ndarray, "subject item"],
    start: Mixture,
    kept: Bool[np.ndarray, "segment term"],
) -> Mixture:
    """The maximum nearest to `start`, with the terms that are not `kept` held at zero.

    A mixture's likelihood has several maxima, and a start at the posterior mean picks the one that
    the fit describes. With correlations, the likelihood is simulated by GHK on fixed nodes.
    """
    cases, (subjects, items) = Cases.of(x, signs), signs.shape
    answered = np.broadcast_to(x, (*signs.shape, x.shape[2]))[signs != 0]
    gram = answered.T @ answered / subjects
    whiteners = _whiteners(gram, kept)
    roots = np.linalg.cholesky(start.matrices(items))
    below = (roots / roots.diagonal(0, 1, 2)[..., None])[:, *np.tril_indices(items, -1)]
    # The kept terms first take over what they can of the others' part in the utilities.
    beta = np.matvec(whiteners @ whiteners.mT, start.beta @ gram)
    first = _Free(np.log(start.size.clip(1e-12)), beta, below[:, : start.corr.shape[1]])
    # The search moves in steps of about one standard error, whatever the regressors' units.
    error = (1 + subjects * start.size[:, None]) ** -0.5

    def parameters_at(steps: np.ndarray) -> _Free:
        sizes, slopes, pairs = np.hsplit(
            error * steps.reshape(len(error), -1), [1, 1 + kept.shape[1]]
        )
        return _Free(*map(np.add, first, (sizes[:, 0], np.matvec(whiteners, slopes), pairs)))

    def loss(batches: list[tuple], steps: np.ndarray) -> tuple[float, np.ndarray]:
        free = parameters_at(steps)
        parts = jax.device_get([_value_and_gradient(free, *batch) for batch in batches])
        value, (sizes, slopes, pairs) = jax.tree.map(lambda *values: sum(values), *parts)
        gradient = error * np.column_stack([sizes, np.vecmat(slopes, whiteners), pairs])
        return -value, -gradient.ravel()

    searched, other = (partial(loss, _batches(rng, cases, start)) for _ in range(2))
    best, corr = (
        parameters_at(_descend(searched, other, sum(part.size for part in first))),
        start.corr,
    )
    if corr.size:
        roots = np.asarray(_roots(best.below, items))
        corr = (1 - RIDGE) * (roots @ roots.mT)[:, *np.triu_indices(items, 1)]
    return Mixture(scipy.special.softmax(best.log_sizes), best.beta, corr)

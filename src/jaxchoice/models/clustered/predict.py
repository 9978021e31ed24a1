"""Probabilities of the outcomes, averaged over draws."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Array, Float, Int

from jaxchoice.data.labels import places
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.clustered.regressors import Regressors
from jaxchoice.models.clustered.specification import Specification
from jaxchoice.models.probabilities import ChoiceProbabilities, LogitProbabilities
from jaxchoice.summaries.naming import pooled

# As many draws are used as make this many utilities, which takes some seconds.
MOST_UTILITIES, FEWEST_DRAWS = 2e9, 100
BLOCK_CELLS = 2**18


class Draw(NamedTuple):
    """Posterior draws in the data's units, for all outcomes but the base."""

    slopes: Float[Array, "draw control other"]
    offsets: Float[Array, "draw level other"]  # at the origins; the last is a new level's
    own: Float[Array, "draw subject other"] | None  # the fitted subjects' random slopes
    population: Float[Array, "draw 3 other"] | None  # their mean, loadings and unique sd


def _thinned(draws: xr.Dataset, x: Regressors) -> Draw:
    total = draws.sizes["chain"] * draws.sizes["draw"]
    affordable = max(MOST_UTILITIES / x.level.size / len(x.outcomes), FEWEST_DRAWS)
    draws = draws.isel(draw=slice(None, None, int(np.ceil(total / affordable))))
    return jax.device_put(arrays(draws, x))


def arrays(draws: xr.Dataset, x: Regressors) -> Draw:
    """Labelled draws as arrays on the host."""
    beta, controls = pooled(draws["beta"]).mT, len(x.names)
    effects = [beta[:, controls : controls + len(x.levels) - 1]]
    effects.append(pooled(draws["new_level_effect"])[:, None])
    offsets = np.pad(np.hstack(effects), ((0, 0), (1, 0), (0, 0)))
    fields = [beta[:, :controls], offsets + pooled(draws["constant"])[:, None], None, None]
    if x.random is not None:
        fields[1] += beta[:, -1:] * x.origin
        loadings = pooled(draws["loading"])
        unique = np.sqrt((pooled(draws["sd"]) ** 2 - loadings**2).clip(0))
        fields[2:] = pooled(draws["coefficient"]), np.stack([beta[:, -1], loadings, unique], 1)
    return Draw._make(fields)


@jax.jit
def _block(key: Array, draws: Draw, block: tuple[Array, ...]) -> tuple[Array, Array]:
    """Each case's total probabilities over the draws, and each draw's log of its outcome's."""
    controls, level, outcome, subject, known, values = block

    def add(total: Array, turn: tuple[Array, Draw]) -> tuple[Array, Array]:
        key, draw = turn
        utilities = controls @ draw.slopes + draw.offsets[level]
        if draw.own is not None and draw.population is not None:
            # A new subject's slopes follow its number, so that its cases share them in any block.
            shape = (utilities.shape[1] + 1,)
            noise = jax.vmap(
                lambda s: jax.random.normal(jax.random.fold_in(key, s), shape, "float32")
            )
            normals = jax.lax.cond(
                (known < 0).any(), noise, lambda s: jnp.zeros(s.shape + shape, "float32"), subject
            )
            mean, loadings, unique = draw.population
            fresh = mean + normals[:, :1] * loadings + normals[:, 1:] * unique
            utilities += values * jnp.where(known[:, None] < 0, fresh, draw.own[known])
        utilities = jnp.pad(utilities, ((0, 0), (1, 0)))
        utilities -= utilities.max(1, keepdims=True)
        terms = jnp.exp(utilities)
        sums = terms @ jnp.ones_like(terms[0])
        logs = utilities[jnp.arange(outcome.size), outcome] - jnp.log(sums)
        return total + terms / sums[:, None], logs

    zeros = jnp.zeros((level.size, draws.offsets.shape[2] + 1))
    return jax.lax.scan(add, zeros, (jax.random.split(key, len(draws.offsets)), draws))


def predictive(
    key: Array,
    draws: xr.Dataset,
    x: Regressors,
    outcome: Int[np.ndarray, " case"],
    subject: Int[np.ndarray, " case"],
    known: Int[np.ndarray, " subject"],
) -> tuple[Float[np.ndarray, "case outcome"], Float[np.ndarray, " subject"]]:
    """Each case's probabilities, and the log probability of all of each subject's outcomes.

    `known` is each subject's place among the fitted ones, or -1.
    """
    kept, size = _thinned(draws, x), min(outcome.size, max(BLOCK_CELLS // len(x.outcomes), 1))
    arrays = x.controls, x.level, outcome, subject, known[subject], x.from_origin
    probabilities, count = np.empty((outcome.size, len(x.outcomes))), len(kept.offsets)
    # Taken in order of subject, so that only one subject is ever unfinished.
    order, scores = np.argsort(subject, kind="stable"), np.zeros(known.size)
    carried = -1, np.zeros(count)
    for start in range(0, order.size, size):
        rows = order[start : start + size]
        padded = np.resize(rows, size)
        total, logs = jax.device_get(
            _block(key, kept, jax.tree.map(lambda a, p=padded: a[p], arrays))
        )
        probabilities[rows] = total[: rows.size] / count
        present, first = np.unique(subject[rows], return_index=True)
        sums = np.add.reduceat(logs[:, : rows.size], first, 1)
        if present[0] == carried[0]:
            sums[:, 0] += carried[1]
        scores[present], carried = scipy.special.logsumexp(sums, 0), (present[-1], sums[:, -1])
    return probabilities, scores - np.log(count)


def probabilities_by_draw(
    specification: Specification, draws: xr.Dataset, scenarios: list[ChoiceSets], seed: int
) -> Iterator[list[ChoiceProbabilities]]:
    """For each draw, the cases' choice probabilities in each scenario.

    Each outcome has its own coefficients, so a scenario can remove an outcome but not add one.
    """
    if len(scenarios[0].variants) > 1:
        raise InputError(
            "Each outcome has coefficients of its own, so a new one has none. Leave out `add`."
        )
    data, rng = scenarios[0].data, np.random.default_rng(seed)
    regressors = [scenario.evaluated(specification.regressors)[0] for scenario in scenarios]
    column, known = places(scenarios[0].labels, specification.x.outcomes), specification.known(data)
    parameters = arrays(draws, specification.x)
    for number, (slopes, offsets) in enumerate(zip(*parameters[:2], strict=True)):
        utilities = [x.controls @ slopes + offsets[x.level] for x in regressors]
        if parameters.own is not None and parameters.population is not None:
            mean, loadings, unique = parameters.population[number]
            noise = rng.normal(size=(known.size, mean.size + 1))
            fresh = mean + noise[:, :1] * loadings + noise[:, 1:] * unique
            subject_slopes = np.where(known[:, None] < 0, fresh, parameters.own[number][known])[
                data.subject
            ]
            utilities = [
                u + x.from_origin * subject_slopes
                for u, x in zip(utilities, regressors, strict=True)
            ]
        yield [
            LogitProbabilities(
                np.pad(values, ((0, 0), (1, 0)))[:, column], choice_sets.available, None
            )
            for values, choice_sets in zip(utilities, scenarios, strict=True)
        ]

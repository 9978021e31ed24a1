"""Predictions for new data, averaged over labelled draws one at a time in bounded memory."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from jaxchoice.data import padding
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.labels import places
from jaxchoice.errors import InputError, rows, suggestion
from jaxchoice.models import sets
from jaxchoice.models.covariances import root_of
from jaxchoice.models.logit import predictive
from jaxchoice.models.logit.predictive import Draw, Occasions
from jaxchoice.models.naming import one_by_one
from jaxchoice.models.tastes.drawing import reuses
from jaxchoice.models.tastes.state import TastePrior
from jaxchoice.models.tastes.utility import Utility
from jaxchoice.random import splitmix_key

if TYPE_CHECKING:
    from jaxchoice.models.logit.problem import LogitProblem


@jax.jit
def _summed_probabilities(key: Array, span: Any, new: Occasions, draw: Draw) -> Array:
    def add(number: Array, total: Array) -> Array:
        return total + predictive.choice_probabilities(jax.random.fold_in(key, number), new, draw)

    return jax.lax.fori_loop(span[0], span[1], add, jnp.zeros(new.available.shape))


@jax.jit
def _summed_sequences(key: Array, span: Any, new: Occasions, draw: Draw, chosen: Array) -> Array:
    def add(number: Array, total: Array) -> Array:
        own = jax.random.fold_in(key, number)
        return jnp.logaddexp(total, predictive.sequence_log_probabilities(own, new, draw, chosen))

    return jax.lax.fori_loop(span[0], span[1], add, jnp.full((2, new.fitted.size), -jnp.inf))


def _conditioned_on(
    problem: "LogitProblem", new: Occasions, draw: Draw
) -> Float[np.ndarray, " subject"]:
    """The probability of a set that is not empty, where the model is conditional on that."""
    if not problem.given_non_empty:
        return np.ones(new.fitted.size)
    mixture = np.asarray(draw.weights)[None], np.asarray(draw.attention)[None]
    return np.where(np.asarray(new.fitted) < 0, sets.non_empty(*mixture), 1)


def probabilities(
    problem: "LogitProblem", draws: xr.Dataset, data: ChoiceData, seed: int
) -> Float[np.ndarray, " row"]:
    """Each row's probability, given that a choice is made on its occasion."""
    new, column = _occasions(problem.utility, draws, data)
    key, total = splitmix_key(seed), np.zeros(new.available.shape)
    for span, draw in _each_draw(problem.utility, problem.taste_prior, draws, new):
        own = np.asarray(_summed_probabilities(key, span, new, draw))
        total += own / _conditioned_on(problem, new, draw)[data.subject, None]
    return (total / total.sum(1, keepdims=True))[data.occasion, column[data.alternative]]


def log_predictive(
    problem: "LogitProblem", draws: xr.Dataset, data: ChoiceData, seed: int
) -> Float[np.ndarray, " subject"]:
    """The paper's equation 13, given that a choice is made on every occasion."""
    new, column = _occasions(problem.utility, draws, data)
    key, chosen = splitmix_key(seed), column[data.choices()]
    total = np.full((2, len(data.subjects)), -np.inf)
    for span, draw in _each_draw(problem.utility, problem.taste_prior, draws, new):
        own = np.asarray(_summed_sequences(key, span, new, draw, chosen))
        total = np.logaddexp(total, own - np.log(_conditioned_on(problem, new, draw)))
    return total[0] - total[1]


def columns(utility: Utility, draws: xr.Dataset, data: ChoiceData) -> Int[np.ndarray, " alt"]:
    """Each alternative's place among the fitted ones. Any that may be new come after those."""
    trained = utility.data
    column = places(data.alternatives, trained.alternatives)
    unknown = column < 0
    if unknown.any() and (utility.free.any() or "inclusion" in draws):
        label = data.alternatives[unknown][0]
        where = rows(data.attributes.index[data.alternative == np.argmax(unknown)])
        advice = suggestion(label, trained.alternatives)
        raise InputError(
            f"The alternative '{label}', in {where}, was not in the fitted data, so nothing is "
            f"known about its appeal. Correct or remove it. {advice}"
        )
    column[unknown] = len(trained.alternatives) + np.arange(unknown.sum())
    return column


def _occasions(
    utility: Utility, draws: xr.Dataset, data: ChoiceData
) -> tuple[Occasions, Int[np.ndarray, " alt"]]:
    """New data on the fit's axes, and the column that each of their alternatives has there."""
    trained, column = utility.data, columns(utility, draws, data)
    padding.refuse_oversize(data, len(utility.names))
    alts = max(len(trained.alternatives), column.max() + 1)
    x = np.zeros((len(data.occasions), len(utility.names), alts))
    x[data.occasion, :, column[data.alternative]] = utility.matrix_for(data)
    available = np.zeros((len(x), alts), bool)
    available[:, column] = data.available
    fitted = data.subjects_in(trained)
    link = utility.linking.traits_of(data), utility.linking.signs
    return Occasions(*jax.device_put((x, available, data.subject, fitted, *link))), column


def _each_draw(
    utility: Utility, prior: TastePrior, draws: xr.Dataset, new: Occasions
) -> Iterator[tuple[Int[np.ndarray, "2"], Draw]]:
    """Each draw, with the first and last numbers of the simulations that use it."""
    simulated = "inclusion" in draws or (utility.random and (np.asarray(new.fitted) < 0).any())
    repeats = reuses(draws) if simulated else 1
    for number, draw in enumerate(each_draw(utility, prior, draws, new.available.shape[1])):
        yield repeats * np.array([number, number + 1]), draw


def each_draw(utility: Utility, prior: TastePrior, draws: xr.Dataset, alts: int) -> Iterator[Draw]:
    """Labelled draws as arrays on the host, with room for this many alternatives."""
    random = utility.random
    terms = places(draws["term"].values if "beta" in draws else [], utility.names)

    def with_outside(values: np.ndarray) -> np.ndarray:
        extra = ((0, 0), (0, alts - values.shape[1]))
        return np.pad(values.astype(float), extra, constant_values=1)

    for at in one_by_one(draws):
        beta, constants, correlation = np.array(prior.beta_mean), np.zeros(alts), np.eye(random)
        beta[terms] = at.get("beta", 0)
        constants[np.flatnonzero(utility.free)] = at.get("constant", 0)
        correlation.T[np.triu_indices(random, 1)] = at.get("corr", 0)
        sd, signed = np.array(at.get("sd", np.zeros(0))), np.flatnonzero(utility.linking.signs)
        beta[signed], sd[signed] = at.get("log_mean", 0), at.get("log_sd", 0)
        of_beta, of_constants = utility.from_moved_origins(beta)
        constants[: of_constants.size] += of_constants
        own = at.get("coefficient", np.zeros((len(utility.data.subjects), 0))) + of_beta[:random]
        fields: list[Any] = [beta + of_beta, constants, sd[:, None] * root_of(correlation), own]
        fields.append(at.get("covariate", np.zeros((random, 0))).T)
        if "inclusion" in at:
            inclusion, attention = map(with_outside, (at["inclusion"], at["cluster_attention"]))
            fields += [inclusion, at["cluster_weight"], attention, at["cluster"]]
        yield Draw(*fields)

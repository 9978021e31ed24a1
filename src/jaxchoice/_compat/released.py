"""Released functions and protocols, in terms of those that have taken their place."""

from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxchoice.data.share_data import ShareData
from jaxchoice.kernels import (
    hierarchy,
    hmc,
    reversible_jump,
    slice_sampling,
    spike_slab,
    sticks,
    tailored,
    uniform_correlation,
)
from jaxchoice.kernels.split_merge import step as split_merge_step
from jaxchoice.models import random_coefficients
from jaxchoice.models.blp import results as blp
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.clustered import results as clustered
from jaxchoice.models.conjoint import results as conjoint
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.logit import results as logit
from jaxchoice.models.probabilities import ChoiceProbabilities
from jaxchoice.models.probit import results as probit
from jaxchoice.models.protocol import DrawsFromPrior, PostEstimation, Problem


@runtime_checkable
class Choosing(DrawsFromPrior, Protocol):
    """`GivesProbabilities` and `DrawsFromPrior` together."""

    def crowds(
        self, draws: xr.Dataset, lineups: list[ChoiceSets], question: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        """See `GivesProbabilities.choice_probabilities`."""


def implied_results(problem: Problem, draws: xr.Dataset) -> type[FamilyResults]:
    """The results of a model that names no `results_class`.

    It gets a family's results if it follows that family's protocol, or if its draws have the
    family's variables on the family's own axes. A name alone means nothing.
    """

    def has(**axes: str) -> bool:
        return all(
            name in draws and " ".join(map(str, draws[name].dims[2:])).endswith(own)
            for name, own in axes.items()
        )

    sets = {"inclusion": "subject alternative", "cluster_attention": "component alternative"}
    has_sd = has(sd="random_term") and ("corr" not in draws or has(corr="pair"))
    applies: dict[type[FamilyResults], bool] = {
        logit.ConsiderationResults: has(**sets, attention="alternative", cluster="subject"),
        conjoint.EliminationResults: has(importance="level", coefficient="subject random_term"),
        conjoint.ScreenResults: isinstance(problem, conjoint.Screening),
        probit.MixtureResults: isinstance(problem, probit.Segmenting),
        clustered.ClusterResults: isinstance(problem, clustered.Clustering),
        blp.IntegrationResults: isinstance(problem, blp.Integrating),
        blp.ForecastResults: isinstance(problem.data, ShareData),
        blp.FactorResults: has(factor="period dynamic_term"),
        random_coefficients.HeterogeneityResults: has_sd,
        random_coefficients.SubjectResults: "coefficient" in draws
        and draws["coefficient"].ndim == 4,
        random_coefficients.LikelihoodResults: has(log_likelihood="subject"),
    }
    return type("Results", (*(kind for kind in applies if applies[kind]), FamilyResults), {})


def hmc_step(
    key: PRNGKeyArray,
    target: Callable[[Array], hmc.Point],
    start: hmc.Point,
    step_size: Array,
    steps: Array | int,
    rough: Callable[[Array], Array] | None = None,
) -> tuple[Array, hmc.Point, Array]:
    """`hmc.step` from a position of zero. Returns the shifts, the target there, and acceptances."""
    state, info = hmc.step(key, hmc.HmcState.at_zero(start), target, step_size, steps, rough)
    return *state, info.acceptance


def hmc_step_by_force(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    force: Callable[[Array], Array],
    dim: int,
    step_size: Array,
    steps: Array | int,
) -> tuple[Array, Array]:
    """`hmc.gradient_step` from a position of zero. Returns the shifts and acceptances."""
    zero = jnp.zeros((step_size.size, dim), step_size.dtype)
    shift, info = hmc.gradient_step(key, zero, log_density, force, step_size, steps)
    return shift, info.acceptance


def slice_step(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    current: Array,
    width: float | None = None,
) -> Array:
    """The new value that `slice_sampling.step` gives."""
    return slice_sampling.step(key, current, log_density, width)[0]


def tailored_step(
    uniform: Array,
    log_density: Callable[[Array], Array],
    curvature: Callable[[Array], tuple[Array, Array]],
    position: Array,
    anchor: Array,
) -> tuple[Array, Array]:
    """The position and the acceptance probability that `tailored.given_uniforms` gives."""
    position, info = tailored.given_uniforms(uniform, position, log_density, curvature, anchor)
    return position, info.acceptance


def move_subjects(
    key: PRNGKeyArray,
    likelihood: Callable[[Array], hmc.Point],
    start: hmc.Point,
    deviations: Array,
    cholesky: Array,
    information: Array,
    step_size: Array,
    steps: Array | int,
) -> tuple[Array, Array]:
    """The deviations and the acceptance probabilities that `hierarchy.subjects_step` gives."""
    deviations, info = hierarchy.subjects_step(
        key, deviations, likelihood, start, cholesky, information, step_size, steps
    )
    return deviations, info.acceptance


def draw_trends(
    key: PRNGKeyArray, gaps: Array, traits: Array, cholesky: Array, prior_variance: Array
) -> Array:
    """See `hierarchy.draw_covariate_effects`."""
    return hierarchy.draw_covariate_effects(key, gaps, traits, cholesky, prior_variance)


def move_weights(
    key: PRNGKeyArray,
    log_likelihood: Array,
    stick_logits: Array,
    concentration: Array,
    prior: sticks.ConcentrationPrior,
    step_size: Array,
    steps: int,
) -> tuple[Array, Array, Array]:
    """The logits, the concentration and the acceptance that `sticks.weights_step` gives."""
    state = sticks.Weights(stick_logits, concentration)
    state, info = sticks.weights_step(key, state, log_likelihood, prior, step_size, steps)
    return *state, info.acceptance


def split_merge(
    key: PRNGKeyArray,
    labels: Array,
    bits: Array,
    shapes: Array,
    concentration: Array,
    capacity: int,
    known: Array | None = None,
) -> tuple[Array, Array]:
    """The labels and the acceptance probability that `split_merge.step` gives."""
    labels, info = split_merge_step(key, labels, bits, shapes, concentration, capacity, known)
    return labels, info.acceptance


def split_or_merge(
    key: PRNGKeyArray,
    units: reversible_jump.Units,
    base: reversible_jump.BaseDistribution,
    concentration: Array,
    now: reversible_jump.Grouping,
    bonus: Array | float = 0.0,
) -> tuple[reversible_jump.Grouping, Array]:
    """The grouping and the acceptance probability that `reversible_jump.step` gives."""
    grouping, info = reversible_jump.step(key, now, units, base, concentration, bonus)
    return grouping, info.acceptance


def update_spike_slab(
    key: PRNGKeyArray, gram: Array, cross: Array, slab: spike_slab.Slab, included: Array
) -> tuple[Array, Array]:
    """The coefficients and the indicators that `spike_slab.step` gives."""
    state = spike_slab.Selection(jnp.zeros_like(cross), included)
    (coefficients, included), _ = spike_slab.step(key, state, gram, cross, slab)
    return coefficients, included


def update_correlation(
    key: PRNGKeyArray,
    root: Array,
    scatter: Array,
    count: Array,
    step_size: Array | float = 0.2,
    steps: int = 6,
) -> tuple[Array, Array]:
    """The Cholesky factor and the acceptance probability that `uniform_correlation.step` gives."""
    root, info = uniform_correlation.step(key, root, scatter, count, step_size, steps)
    return root, info.acceptance

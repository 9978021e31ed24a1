"""Pure likelihoods for the logit with latent consideration sets.

Subject i chooses within its set by logit, with utility constant[j] + x'coefficients[i].
An outside option, if there is one, is the last alternative, and the rest are "inside".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.models.tastes.state import Score
from jaxchoice.random import open_uniform

# Written out, a short sum of terms fuses with the exponential that follows it.
MOST_UNROLLED_TERMS = 6


class Panel(NamedTuple):
    """Choices in blocks of occasions. A block has one owner; a subject may own several.

    Regressors are stored as differences from the chosen alternative's. Its exponentiated utility
    is then one, so a denominator cannot underflow, and overflows only where the choice is
    impossible to machine precision.
    """

    x: Float[Array, "block term slot alt"]
    available: Bool[Array, "block slot alt"]  # all false in a slot that is padding
    chosen: Int[Array, "block slot"]
    real: Bool[Array, "block slot"]
    owner: Int[Array, " block"]
    picks: Float[Array, "subject alt"]  # how often each subject chose each alternative


def make_panel(
    x: Float[Array, "block slot alt term"],
    available: Bool[Array, "block slot alt"],
    chosen: Int[Array, "block slot"],
    owner: Int[Array, " block"],
    subjects: int,
) -> Panel:
    """Arrange choices for the likelihood. `owner` is sorted; padding has nothing available."""
    real = available.any(-1)
    picked = (chosen[..., None] == jnp.arange(x.shape[2])) & available
    differences = x - jnp.take_along_axis(x, chosen[..., None, None], axis=2)
    differences = jnp.where(available[..., None], differences, 0)
    picks = jax.ops.segment_sum(picked.sum(1, dtype=x.dtype), owner, subjects)
    return Panel(jnp.moveaxis(differences, 3, 1), available, chosen, real, owner, picks)


def by_subject(panel: Panel, values: Float[Array, "block *rest"]) -> Float[Array, "subject *rest"]:
    """Sum over each subject's blocks."""
    subjects = len(panel.picks)
    if len(values) == subjects:  # every subject owns a block, so each owns just one
        return values
    return jax.ops.segment_sum(values, panel.owner, subjects, indices_are_sorted=True)


def within_sets(panel: Panel, sets: Bool[Array, "subject alt"] | None) -> Panel:
    """The panel with only the considered alternatives available; `None` considers them all."""
    if sets is None:
        return panel
    return panel._replace(available=panel.available & sets[panel.owner][:, None])


def relative_odds(
    panel: Panel, coefficients: Float[Array, "subject term"], constants: Float[Array, " alt"]
) -> Float[Array, "block slot alt"]:
    """exp(utility less the chosen alternative's), or zero where unavailable."""
    own = coefficients[panel.owner]
    utility = constants - constants[panel.chosen][..., None]
    if own.shape[1] <= MOST_UNROLLED_TERMS:
        utility += sum(own[:, k, None, None] * panel.x[:, k] for k in range(own.shape[1]))
    else:
        utility += jnp.einsum("bk,bktj->btj", own, panel.x)
    return jnp.exp(jnp.where(panel.available, utility, -jnp.inf))


def denominators(panel: Panel, odds: Float[Array, "block slot alt"]) -> Float[Array, "block slot"]:
    """The logit denominators, with one in padding."""
    alts = odds.shape[-1]
    # On CPU a product with ones is faster than a sum.
    totals = odds.reshape(-1, alts) @ jnp.ones(alts, odds.dtype)
    return jnp.where(panel.real, totals.reshape(panel.real.shape), 1)


def log_likelihood(
    panel: Panel,
    coefficients: Float[Array, "subject term"],
    constants: Float[Array, " alt"],
    sets: Bool[Array, "subject alt"] | None = None,
) -> Float[Array, " subject"]:
    """Each subject's log likelihood given its set; `None` means that all is considered."""
    if sets is not None:
        possible = (sets | (panel.picks == 0)).all(1)
        # Keeping the choices in the set keeps the masked-out values and gradients finite.
        restricted = within_sets(panel, sets | (panel.picks > 0))
        return jnp.where(possible, log_likelihood(restricted, coefficients, constants), -jnp.inf)
    totals = denominators(panel, relative_odds(panel, coefficients, constants))
    return -by_subject(panel, jnp.log(totals).sum(1))


def score(
    panel: Panel, coefficients: Float[Array, "subject term"], constants: Float[Array, " alt"]
) -> Score:
    """`log_likelihood` and its gradients, in fewer passes than `grad` takes."""
    blocks, terms, slots, alts = panel.x.shape
    odds = relative_odds(panel, coefficients, constants)
    totals = denominators(panel, odds)
    flat = panel.x.reshape(blocks, terms, slots * alts)
    if slots == 1:
        mean_x = jnp.einsum("bkm,bm->bk", flat, odds[:, 0]) / totals
    else:
        probability = odds * (1 / totals)[..., None]
        mean_x = jnp.einsum("bkm,bm->bk", flat, probability.reshape(blocks, -1))
    return Score(
        -by_subject(panel, jnp.log(totals).sum(1)),
        -by_subject(panel, mean_x),
        panel.picks.sum(0) - (1 / totals).ravel() @ odds.reshape(-1, alts),
    )


def draw_exposure(
    key: PRNGKeyArray,
    panel: Panel,
    coefficients: Float[Array, "subject term"],
    constants: Float[Array, " alt"],
    sets: Bool[Array, "subject alt"] | None = None,
) -> Float[Array, "subject alt"]:
    """Draw the auxiliary variables that make the alternatives conditionally independent.

    Each occasion gets phi ~ Exponential(rate = its denominator), and the exposure is
    w[i, j] = sum over i's occasions of phi * exp(utility of j). Given phi, considering j costs
    subject i a factor exp(-w[i, j]), and the denominators are gone.
    """
    odds = relative_odds(panel, coefficients, constants)
    totals = denominators(panel, jnp.where(within_sets(panel, sets).available, odds, 0))
    phi = -jnp.log(open_uniform(key, totals.shape, odds.dtype)) / totals
    exposure = by_subject(panel, jnp.einsum("bt,btj->bj", phi, odds))
    # An ignored alternative's odds may overflow, and infinity would later meet a zero.
    return jnp.minimum(exposure, jnp.finfo(odds.dtype).max ** 0.5)


def inclusion_probability(
    exposure: Float[Array, "subject inside"],
    attention_logits: Float[Array, "subject inside"],
    ever_chosen: Bool[Array, "subject inside"],
) -> Float[Array, "subject inside"]:
    """The probability that each alternative is in each set, given the exposure."""
    return jnp.where(ever_chosen, 1, jax.nn.sigmoid(attention_logits - exposure))


def cluster_log_likelihood(
    exposure: Float[Array, "subject inside"],
    attention_logits: Float[Array, "cluster inside"],
    ever_chosen: Bool[Array, "subject inside"],
) -> Float[Array, "subject cluster"]:
    """Each subject's log likelihood in each cluster, with its set summed out.

    A term that is the same for all clusters is left out.
    """
    # One log serves a product of several factors, each floored so that none underflows.
    inside = exposure.shape[1]
    groups = -(-inside // (20 if exposure.dtype == jnp.float64 else 3))
    size = -(-inside // groups)
    floor = float(jnp.finfo(exposure.dtype).tiny) ** (1 / size)

    def grouped(values: Array, fill: int) -> Array:
        padded = jnp.pad(values, ((0, 0), (0, groups * size - inside)), constant_values=fill)
        return padded.reshape(-1, groups, size).transpose(2, 1, 0)

    kept = grouped(jnp.exp(jnp.where(ever_chosen, 0, -exposure)), 1)[:, :, None]
    seen = grouped(jax.nn.sigmoid(attention_logits), 0)[..., None]
    unseen = grouped(jnp.maximum(jax.nn.sigmoid(-attention_logits), floor), 1)[..., None]
    chosen = ever_chosen.astype(exposure.dtype) @ jax.nn.log_sigmoid(attention_logits).T
    return chosen + jnp.log((unseen + seen * kept).prod(0)).sum(0).T

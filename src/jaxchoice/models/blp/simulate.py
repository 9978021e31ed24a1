"""Simulated markets.

Their shares are integrated far more finely than any fit's, over nodes that no fit has. Data made
with a fit's own nodes would hide its integration error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
import pydantic
import scipy.stats
from jaxtyping import Array, Float

from jaxchoice.data.expressions import Expression
from jaxchoice.data.labels import place
from jaxchoice.data.layouts.shares import SMALLEST_OUTSIDE
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp import labelling, paths
from jaxchoice.models.blp.design.effects import Effects
from jaxchoice.models.blp.design.terms import magnitudes
from jaxchoice.models.blp.integration.blocks import Blocks
from jaxchoice.models.blp.integration.nodes import FEWEST_PLAIN, fresh_nodes, make_nodes
from jaxchoice.models.blp.integration.shifted import aimed_shares
from jaxchoice.models.blp.priors import BLPPrior, by_column
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.centring import unit_inverse
from jaxchoice.models.covariances import equal_correlations
from jaxchoice.models.protocol import Simulation
from jaxchoice.settings import Count, NonNegative, Positive, Probability, Seed, Settings
from jaxchoice.summaries.naming import by_name

Correlation = Annotated[float, pydantic.Field(gt=-1, lt=1)]
KEYS = "market", "period", "product", "brand"
MOST_ROWS = 20_000_000
# What intercepts and other full sets of dummies default to, which leaves a large outside share.
CONSTANT = -3.0
# What a pooled factor's sd over markets defaults to, as a share of its prior's scale.
POOLED_SHARE = 0.25


class SimulationSettings(Settings):
    """The keys of a config's [simulate] table. `BLP.simulate` describes them."""

    section: ClassVar[str] = "simulate"

    markets: Count = 1
    periods: Count = 50
    brands: Count = 5
    products: Count | Annotated[list[Count], pydantic.Field(min_length=1)] = 1  # for each brand
    product_weights: list[Positive] | None = None
    availability: Annotated[float, pydantic.Field(gt=0, le=1)] = 1.0
    levels: dict[str, Annotated[int, pydantic.Field(ge=2)]] = pydantic.Field(default_factory=dict)
    discounts: dict[str, Probability] = pydantic.Field(default_factory=dict)
    regressor_mean: float | dict[str, float] = 0.0
    regressor_sd: Positive | dict[str, Positive] = 1.0
    cycle: NonNegative | dict[str, NonNegative] = 0.0
    beta: float | dict[str, float] | None = None
    beta_sd: NonNegative | dict[str, NonNegative] | None = None
    sd: Positive | list[Positive] | dict[str, Positive] | None = None
    correlation: Correlation | None = None
    effect_sd: NonNegative = 0.5
    shock_variance: Positive = 0.25
    state_variance: Positive = 0.01
    endogeneity: Correlation = 0.5
    first_stage: float = 1.0
    shares: Literal["fine", "plain"] = "fine"
    seed: Seed = 1


class Columns(NamedTuple):
    """The columns that a model's formulas use."""

    every: list[str]
    instruments: list[str]
    endogenous: list[Expression]
    logged: list[str]


def _keys(rng: np.random.Generator, settings: SimulationSettings) -> pd.DataFrame:
    """The rows on sale, with a number for each market's product in the column `item`."""
    sizes = np.atleast_1d(settings.products)
    weights = np.array(settings.product_weights or np.ones(sizes.size))
    if weights.size != sizes.size:
        raise InputError("[simulate] product_weights needs one weight for each entry of products.")
    if settings.markets * settings.periods * settings.brands * int(sizes.max()) > MOST_ROWS:
        raise InputError(f"[simulate] asks for over {MOST_ROWS:,} rows. Make it smaller.")
    counts = rng.choice(sizes, (settings.markets, settings.brands), p=weights / weights.sum())
    market, brand, number = np.nonzero(np.arange(sizes.max()) < counts[..., None])
    product = brand * sizes.max() + number
    items = pd.DataFrame({"market": market, "brand": brand, "product": product}) + 1
    table = items.assign(item=items.index).merge(
        pd.DataFrame({"period": np.arange(settings.periods) + 1}), how="cross"
    )
    table = table[rng.random(len(table)) < settings.availability]
    return table.sort_values(["market", "period", "product"], ignore_index=True)


def _table(
    rng: np.random.Generator, settings: SimulationSettings, columns: Columns
) -> tuple[pd.DataFrame, Float[np.ndarray, "row endogenous"], Float[np.ndarray, " endogenous"]]:
    """Regressors, and the first stages' standardised errors and their standard deviations."""
    table = _keys(rng, settings)
    item, rows = table.pop("item").to_numpy(), len(table)
    names = [name for name in columns.every if name not in KEYS]
    what = "a simulated column of the formulas"
    for name in (*settings.levels, *settings.discounts):
        place(name, names, what)
    mean = by_name(settings.regressor_mean, names, 0, what)
    sd, cycle = (
        by_name(settings.regressor_sd, names, 1, what),
        by_name(settings.cycle, names, 0, what),
    )
    endogenous = [factor.columns[0] for factor in columns.endogenous]
    for name, factor in zip(endogenous, columns.endogenous, strict=True):
        if factor.text not in (name, f"log({name})") or endogenous.count(name) > 1:
            raise InputError("[simulate] needs an endogenous variable that is a column or its log.")
    if len(columns.instruments) < len(endogenous):
        raise InputError("[simulate] needs a column of instruments for each endogenous variable.")
    error, error_sd = np.zeros((rows, len(endogenous))), np.ones(len(endogenous))
    # The endogenous columns come last, since they depend on the instruments, taken in turn.
    for k, name in sorted(enumerate(names), key=lambda pair: pair[1] in endogenous):
        noise, per_item = rng.normal(size=rows), rng.random(item.max(initial=0) + 1)[item]
        angle = 2 * np.pi * (per_item + table["period"] / (2 * settings.periods))
        values = mean[k] + cycle[k] * np.sin(angle) + sd[k] * noise
        if name in endogenous:
            number = endogenous.index(name)
            instruments = table[columns.instruments[number :: len(endogenous)]].astype(float)
            values += settings.first_stage * instruments.sum(axis=1)
            error[:, number], error_sd[number] = noise, sd[k]
        if name in settings.levels:
            table[name] = pd.Categorical((per_item * settings.levels[name]).astype(int) + 1)
        elif name in settings.discounts:
            index = rng.random(rows)
            table[name] = np.where(index > 1 - settings.discounts[name], index, 1)
        else:
            table[name] = np.exp(values) if name in columns.logged else values
    # As text, so that they are categories again when read from a file.
    for name, prefix in (
        {"brand": "b", "product": "p"} | dict.fromkeys(settings.levels, "a")
    ).items():
        table[name] = prefix + table[name].astype(str)
    return table, error, error_sd


def _covariance_root(
    rng: np.random.Generator, settings: SimulationSettings, spec: Specification, prior: BLPPrior
) -> Float[np.ndarray, "random random"]:
    """The Cholesky factor of the covariance of the tastes' coordinates.

    The settings are in the user's terms, unless the covariance is diagonal. It is diagonal only in
    the model's own coordinates, so the sds then apply to those coordinates.
    """
    names, loadings = spec.terms.random_names, spec.matrices(spec.data)[1]
    stated = unit_inverse(spec.centring.tastes.basis) if spec.correlated else np.eye(len(names))
    unit = 1 / magnitudes(loadings @ stated)
    median = by_column(prior.sd_median, names, spec.terms.random_terms, unit, "a random term")
    if not isinstance(settings.sd, list):
        sd = by_column(settings.sd, names, spec.terms.random_terms, median, "a random term")
    elif (sd := np.array(settings.sd)).size != len(names):
        raise InputError(
            f"[simulate] sd lists {sd.size} values. Give one for each of {len(names)}."
        )
    matrix = np.eye(len(names))
    if spec.correlated and settings.correlation is None:
        matrix = scipy.stats.invwishart.rvs(spec.prior.correlation_df, matrix, random_state=rng)
    elif spec.correlated and settings.correlation is not None:
        matrix = equal_correlations(settings.correlation, len(names))
    root = (sd / np.sqrt(np.diag(matrix)))[:, None] * np.linalg.cholesky(matrix)
    return labelling.lower_root(stated @ root)


def _levels(
    rng: np.random.Generator, settings: SimulationSettings, spec: Specification
) -> tuple[Float[np.ndarray, "market factor"], dict[str, np.ndarray]]:
    """Each market's factors before any move, and what a fit would report of their pooling."""
    factors, mean = spec.terms.factors, spec.prior.values("beta_mean")
    terms = np.array([hash(term) for term in factors.terms])
    default = [CONSTANT * (factors.matrix[:, terms == term].sum(1) == 1).all() for term in terms]
    columns, what = (factors.names, factors.terms), "a term of the utility"
    centre = by_column(settings.beta, *columns, np.where(mean != 0, mean, default), what)
    sd = np.zeros(mean.size)
    sd[spec.pooled] = POOLED_SHARE * spec.pooled_scale
    sd = by_column(settings.beta_sd, *columns, sd, what)
    if (spec.shared | spec.pooled).any():
        return paths.over_markets(rng, spec, centre, sd)
    return rng.normal(centre, sd, (len(spec.data.markets), mean.size)), {}


def _effects(
    rng: np.random.Generator, settings: SimulationSettings, effects: Effects
) -> Float[np.ndarray, " effect"]:
    """Absorbed effects, of which each term's average zero over each market's rows."""
    values = rng.normal(0, settings.effect_sd, effects.count)
    group, rows = (
        effects.market * len(effects.terms) + effects.term,
        np.bincount(effects.effect.ravel()),
    )
    return values - (np.bincount(group, rows * values) / np.bincount(group, rows))[group]


def _first_stage_truth(
    settings: SimulationSettings, error_sd: Float[np.ndarray, " endogenous"], markets: int
) -> dict[str, np.ndarray]:
    count = error_sd.size
    if count * settings.endogeneity**2 >= 1:
        raise InputError(
            f"[simulate] endogeneity is too large for {count} endogenous variables, whose errors "
            f"are independent. Keep it within {count**-0.5:.2f} of zero."
        )
    ones = np.ones((markets, count) if count > 1 else markets)
    return {
        "endogeneity": settings.endogeneity * ones,
        "first_stage_variance": error_sd**2 * ones,
        "first_stage_corr": np.zeros((markets, count * (count - 1) // 2)),
    }


def simulate(
    settings: SimulationSettings,
    columns: Columns,
    specify: Callable[[ShareData], Specification],
    prior: BLPPrior,
) -> Simulation:
    """Simulate data. Only the shares depend on the model's nodes, and the truth does not.

    `prior` is as the user gave it, since any medians set there are the default sds.
    """
    rng = np.random.default_rng(settings.seed)
    table, error, error_sd = _table(rng, settings, columns)
    market = "market" if settings.markets > 1 else None
    spec = specify(ShareData.from_long(table, market=market, period="period", product="product"))
    data, order = spec.data, spec.data.attributes.index
    root, ones = _covariance_root(rng, settings, spec, prior), np.ones(len(data.markets))
    levels, pooling = _levels(rng, settings, spec)
    factors, truth = paths.simulated(rng, spec, levels, settings.state_variance * ones)
    if spec.stage:
        truth |= _first_stage_truth(settings, error_sd, ones.size)
    rho = settings.endogeneity
    shock = np.sqrt(1 - error_sd.size * rho**2) * rng.normal(size=len(order))
    shock += rho * error[order].sum(1)
    shock *= np.sqrt(settings.shock_variance)
    utility = (spec.terms.factors.matrix * factors[data.market, data.period]).sum(1) + shock
    latent = {"factor": factors[..., spec.dynamic]}
    if effects := spec.terms.effects:
        latent["effect"] = _effects(rng, settings, effects)
        utility += latent["effect"][effects.effect].sum(1)

    truth |= pooling | labelling.tastes_reported(spec, root)
    truth["shock_variance"] = settings.shock_variance * ones
    if spec.dynamic.any():
        truth["state_variance"] = settings.state_variance * ones
    return Simulation.of(
        with_shares(spec, utility, root, settings.shares, settings.seed),
        partial(labelling.label, spec),
        truth,
        latent,
        shock=("row", shock),
        mean_utility=("row", utility),
    )


# With one or two random terms, a given number of nodes is far more accurate.
FINE_NODES, FINE_NODES_PER_TERM, TIMES_THE_MODELS = 16_384, 4096, 8
# Cells take turns with this many sets of nodes, each turned to their own axes.
NODE_SETS = 16
# Mixed into the seed, so that no fit's `node_seed` gives the same scrambles.
SIMULATOR = 0x5135


@jax.jit
def _plain(utility: Array, slopes: Array, present: Array, nodes: Array) -> Array:
    def cell(arrays: tuple[Array, ...]) -> Array:
        return market_shares(arrays[0], arrays[1] @ nodes.T, arrays[2])

    return jax.lax.map(cell, (utility, slopes, present))


@jax.jit
def _shifted(utility: Array, slopes: Array, present: Array, nodes: Array) -> Array:
    def cell(arrays: tuple[Array, ...]) -> Array:
        return aimed_shares(arrays[0], arrays[1], arrays[2], nodes[arrays[3] % len(nodes)])

    return jax.lax.map(cell, (utility, slopes, present, np.arange(len(utility))))


def with_shares(
    spec: Specification,
    utility: Float[np.ndarray, " row"],
    root: Float[np.ndarray, "random random"],
    how: str,
    seed: int,
) -> ShareData:
    """The data with their shares: "fine" ones, or those of the model's "plain" nodes."""
    data, rule, dim = spec.data, spec.rule, len(root)
    if how == "plain" or not dim:
        integrate = _plain
        nodes = make_nodes(rule.seed, FEWEST_PLAIN if rule.automatic else rule.count, dim)
    else:
        count = max(min(FINE_NODES, FINE_NODES_PER_TERM * dim), TIMES_THE_MODELS * rule.count)
        integrate, nodes = _shifted, fresh_nodes((seed, SIMULATOR), NODE_SETS, count, dim)
    with jax.enable_x64(True):
        blocks = Blocks.one_cell_each(data)
        rows = utility, spec.matrices(data)[1] @ root, np.ones(utility.size, bool)
        shares = integrate(*(blocks.pad(values)[:, 0] for values in rows), nodes)
        share = np.asarray(shares)[:, None][blocks.places]
    if not share.min() > 1e-200 or np.bincount(data.cell, share).max() > 1 - SMALLEST_OUTSIDE:
        raise InputError(
            "The simulated shares vanish, or leave no outside good. Set [simulate] beta so that "
            "mean utilities stay between about -30 and 5."
        )
    return replace(data, share=share)

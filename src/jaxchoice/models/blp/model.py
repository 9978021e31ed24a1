"""The public `BLP` model: its settings, and how it is bound to data or simulated."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pydantic

from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, listing
from jaxchoice.models.blp import identification, simulate
from jaxchoice.models.blp.design.origins import Centring
from jaxchoice.models.blp.design.terms import (
    Terms,
    chosen_terms,
    common_terms,
    endogenous_factors,
    first_stage,
)
from jaxchoice.models.blp.integration.nodes import Rule
from jaxchoice.models.blp.priors import CENTRED_KEYS, BLPPrior, by_column
from jaxchoice.models.blp.problem import BLPProblem
from jaxchoice.models.blp.results import BLPResults
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Model, Simulation
from jaxchoice.settings import Seed

Persistence = Annotated[float, pydantic.Field(ge=-1, le=1)]
MOST_RANDOM_TERMS = 100


class BLP(Model):
    """The random-coefficient logit for market shares of Berry, Levinsohn and Pakes (1995).

    Consumers' coefficients are normal. Their means are called factors, and may move over time. Each
    market (such as a city or a store) has its own factors unless they are `shared` or `pooled`, and
    is observed in one or more periods. The model takes `ShareData`.

    Args:
        utility: A formula, such as "brand + log(price)". Its first categorical term has a dummy for
            every level. With no such term it has an intercept, unless it starts with "0 +".
        random: The terms whose coefficients vary over consumers, with "1" for an intercept; True
            for all the utility's terms.
        dynamic: The utility's terms whose coefficients move over time; True for all.
        shared: The utility's terms whose coefficients are the same in all markets; True for all
            that are not pooled.
        pooled: The utility's terms whose coefficients are normal over markets, with an estimated
            mean and sd; True for all that are not shared.
        absorb: Categorical terms, such as "product + period", whose fixed effects are integrated
            out and need no dummy columns. A term of the utility with over 500 levels is absorbed
            too.
        persistence: The autoregressive coefficient of the dynamic factors, from -1 to 1: one
            number, or a dict by term. The default, 1, is a random walk.
        long_run_mean: What factors with a persistence under 1 revert to: a mean that is
            "estimated", or the prior's "beta_mean".
        correlation: "full" for correlated random coefficients, or "diagonal" for independent ones.
        arbitrary_origins: How to treat a variable whose zero is arbitrary, such as a log or a year,
            if it has a random slope and there is no random intercept. The random slope then has
            no effect at one value of the variable: its "mean", or "zero". The same choice applies
            to a dynamic slope with no dynamic intercept, and to markets' own slopes beside a
            shared intercept.
        instruments: A formula of the excluded instruments, which are those that the utility leaves
            out.
        endogenous: The endogenous variables, as in "price + quality". The default is the utility's
            one variable whose name contains "price".
        integration: How shares are integrated over consumers. "shifted" draws fresh Halton nodes
            for each market and period, and moves them towards each product's buyers. "plain" uses
            one unmoved set everywhere.
        nodes: The number of integration nodes. With "auto", it is raised before sampling until the
            integration check passes, or more nodes would be too slow.
        node_seed: The seed for scrambling the Halton nodes.
        prior: A dict with any keys of a config's [prior] table.

    Examples:
        ```python
        model = jc.BLP("brand + price", random="price", dynamic="price", nodes=16)
        ```
    """

    kind: ClassVar[str] = "blp"
    results_class: ClassVar[type[FamilyResults]] = BLPResults
    needs_float64: ClassVar[str | None] = "shares are inverted to twelve digits"
    earlier_defaults: ClassVar[dict[int, dict[str, dict[str, Any]]]] = {
        1: {
            "model": {"long_run_mean": "beta_mean", "arbitrary_origins": "zero"},
            "prior": dict.fromkeys(CENTRED_KEYS, False),
        },
        2: {"model": {"integration": "plain"}},
    }

    utility: str = ""
    random: str | bool = ""
    dynamic: str | bool = ""
    shared: str | bool = ""
    pooled: str | bool = ""
    absorb: str = ""
    persistence: Persistence | dict[str, Persistence] = 1.0
    long_run_mean: Literal["estimated", "beta_mean"] = "estimated"
    correlation: Literal["full", "diagonal"] = "full"
    arbitrary_origins: Literal["mean", "zero"] = "mean"
    instruments: str = ""
    endogenous: str | None = None
    integration: Literal["shifted", "plain"] = "shifted"
    nodes: Annotated[int, pydantic.Field(ge=2, le=100_000)] | Literal["auto"] = "auto"
    node_seed: Seed = 1
    prior: BLPPrior = BLPPrior()

    def __init__(self, /, utility: str = "", **settings: Any) -> None:
        super().__init__(utility=utility, **settings)

    @pydantic.model_validator(mode="after")
    def _check_formulas(self) -> Self:
        utility = Formula(self.utility)
        chosen_terms(utility, self.random, "random")
        Formula(self.absorb)
        common_terms(utility, self.shared, self.pooled, self.dynamic)
        if not chosen_terms(utility, self.dynamic, "dynamic") and self.persistence != 1:
            raise InputError(
                "[model] has a persistence, but no factor moves. Name some in dynamic."
            )
        if Formula(self.instruments).terms:
            endogenous_factors(utility, self.endogenous)
        elif self.endogenous is not None:
            raise InputError("[model] has an endogenous variable, but no instruments. Name some.")
        return self

    def sampler_defaults(self, method: str) -> dict[str, Any]:
        """The default sampler starts at a mode, and its draws are costly but nearly independent."""
        if method != "default":
            return {}
        return {
            "warmup": 120,
            "draws": 300,
            "target_r_hat": 1.01,
            "target_ess": 400,
            "max_draws": 5000,
        }

    def bind(self, data: Data) -> BLPProblem:
        data = require(ShareData, data)
        data.shares()
        spec = self._specification(data)
        identification.check_effects(spec)
        identification.check_factors(spec)
        identification.check_instruments(spec)
        if spec.dynamic.any() and len(data.periods) == 1:
            raise InputError("The data have one period, so no factor can move. Leave out dynamic.")
        if spec.dynamic.any() and not data.in_time_order:
            raise InputError(
                f"Dynamic factors need the periods' order, which is not clear from labels such as "
                f"{listing(data.periods, 3)}. Number the periods, or write dates as 2020-04-03."
            )
        return BLPProblem(self.model_copy(update={"prior": spec.prior}), spec)

    def _specification(self, data: ShareData) -> Specification:
        terms = Terms.build(
            data, self.utility, self.random, self.dynamic, self.shared, self.pooled, self.absorb
        )
        random, factors = len(terms.random_names), terms.factors
        rule = Rule.of(self.integration, self.nodes, self.node_seed, random)
        if random > min(MOST_RANDOM_TERMS, rule.count - 1):
            raise InputError(
                f"[model] random gives {random} coefficients, but there must be fewer than nodes "
                f"({rule.count}) and at most {MOST_RANDOM_TERMS}. Name fewer, or raise nodes."
            )
        stage = None
        if Formula(self.instruments).terms:
            stage = first_stage(data, terms, self.instruments, self.endogenous)
        moving = np.flatnonzero(terms.dynamic)
        persistence = np.ones(len(factors.names))
        persistence[moving] = by_column(
            self.persistence,
            *([factors.names[k] for k in moving], [factors.terms[k] for k in moving]),
            *(1, "a dynamic term, as persistence needs"),
        )
        correlated = self.correlation == "full" and random > 1
        free = self.prior.estimated(terms)
        if self.long_run_mean == "beta_mean":
            free &= persistence == 1
        centred = self.prior.centred_terms(terms, stage, free, correlated)
        centring = Centring.build(
            data, terms, stage, centred, free, move_arbitrary=self.arbitrary_origins == "mean"
        )
        return Specification(
            *(data, terms, stage, self.prior.for_terms(terms, stage, centred, centring)),
            *(centring, persistence, free),
            correlated=correlated,
            rule=rule,
        )

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate market shares from this model.

        Defaults are in brackets. The regressors' keys, `beta`, `beta_sd` and `sd` take one number,
        or a dict by column or by term.

        Args:
            **settings: The keys of a config's [simulate] table. The sizes are `markets` (1),
                `periods` (50), `brands` (5) and `products` for each brand (1, or a list to draw
                from with `product_weights`); `availability` (1) is the probability that a product
                is on sale in a period. The regressors follow `regressor_mean` (0), `regressor_sd`
                (1) and `cycle` (0, the amplitude of a slow wave). `levels` gives a column that many
                categories, and `discounts` makes a column a price index that is below 1 with that
                probability. The true parameters are `beta` and `beta_sd` (the factors' mean and sd
                over markets), `sd` and `correlation` (of the random coefficients), `effect_sd`
                (0.5, of absorbed effects), `shock_variance` (0.25), `state_variance` (0.01),
                `first_stage` (1, each instrument's coefficient) and `endogeneity` (0.5, the
                correlation of the demand shock with a first stage's error). `shares` is "fine" for
                accurate integration or "plain" for the model's own plain nodes, and `seed` (1) is
                the random seed.

        Returns:
            A `Simulation`. Its `data` are the `ShareData`, `truth` has the true parameters under
            the names that a summary uses, and `latent` has the dynamic factors' paths, any absorbed
            effects, and each row's demand shock and mean utility.

        Examples:
            ```python
            simulation = model.simulate(periods=20, brands=3, beta={"price": -1.0})
            simulation.truth
            ```
        """
        utility, instruments = Formula(self.utility), Formula(self.instruments)
        random = Formula("" if isinstance(self.random, bool) else self.random)
        texts = endogenous_factors(utility, self.endogenous) if instruments.terms else []
        formulas = utility, random, instruments, Formula(self.absorb)
        columns = simulate.Columns(
            list(dict.fromkeys(c for formula in formulas for c in formula.columns)),
            instruments.columns,
            [utility.factors[text] for text in texts],
            [c for f in (utility, random, instruments) for c in f.logged_columns],
        )
        return simulate.simulate(
            simulate.SimulationSettings(**settings), columns, self._specification, self.prior
        )

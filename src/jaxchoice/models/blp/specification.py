"""A model's terms, priors and nodes for some data, and the arrays that its samplers take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data import periods
from jaxchoice.data.labels import places
from jaxchoice.data.share_data import ShareData
from jaxchoice.kernels.backward_filter import Loadings
from jaxchoice.models.blp.density import Prior, Target, make_panel
from jaxchoice.models.blp.design.origins import Centring
from jaxchoice.models.blp.design.terms import (
    FirstStage,
    Matrix,
    Terms,
    constant_columns,
    in_markets,
)
from jaxchoice.models.blp.integration.blocks import Blocks
from jaxchoice.models.blp.integration.cells import make_cells
from jaxchoice.models.blp.integration.nodes import Rule, make_nodes
from jaxchoice.models.blp.levels import Levels
from jaxchoice.models.blp.priors import BLPPrior, over_gaps
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.centring import unit_inverse

_make_panel = jax.jit(make_panel, static_argnames="steps")


def against_base(data: ShareData, values: np.ndarray) -> np.ndarray:
    """Each row's values less those of the base product in its market and period, if any."""
    return values if data.has_outside_good else values - values[data.is_base][data.cell]


@dataclass(frozen=True, eq=False)
class Specification:
    """A model resolved for some data. It needs no shares, so the simulator can use it too.

    The samplers' *states* are the factors' coordinates in `basis`, then the `reverting` factors'
    departures from their long-run means, then each first stage's coordinates, and last the `pooled`
    factors less the market's deviations, which are only carried to be reported. All have a prior
    mean of zero. A reverting factor's own coordinate is its long-run mean, which is fixed.
    """

    data: ShareData
    terms: Terms
    stage: FirstStage | None
    prior: BLPPrior
    centring: Centring
    persistence: Float[np.ndarray, " factor"]  # one for a fixed factor
    free: Bool[np.ndarray, " factor"]  # neither held at its prior mean, nor reverting to it
    correlated: bool
    rule: Rule

    @cached_property
    def nodes(self) -> Float[np.ndarray, "node random"]:
        """The nodes of the plain rule."""
        return make_nodes(self.rule.seed, self.rule.count, len(self.terms.random_names))

    @property
    def estimated(self) -> Bool[np.ndarray, " factor"]:
        """The factors that are not held at their prior means."""
        return self.prior.values("beta_variance") > 0

    @property
    def dynamic(self) -> Bool[np.ndarray, " factor"]:
        return self.terms.dynamic & self.estimated

    @property
    def shared(self) -> Bool[np.ndarray, " factor"]:
        return self.terms.shared & self.estimated

    @property
    def pooled(self) -> Bool[np.ndarray, " factor"]:
        return self.terms.pooled & self.estimated

    @property
    def pooled_scale(self) -> Float[np.ndarray, " pooled"]:
        return self.prior.values("pooled_scale")[self.estimated[self.terms.pooled]]

    @property
    def by_market(self) -> Bool[np.ndarray, " factor"]:
        """The estimated factors that differ between markets, in the user's terms.

        An intercept does if it is shared only at the mean of a regressor whose slope is not.
        """
        mixing = (self.basis != 0) | (self.centring.factors.basis != 0)
        return self.estimated & mixing[..., self.estimated & ~self.shared].any((0, 2))

    @cached_property
    def constant(self) -> Bool[np.ndarray, " factor"]:
        """The intercept or the dummies in its place, if they can take the level of any effects."""
        is_constant = constant_columns(self.terms.factors.matrix, self.terms.factors.terms)
        return is_constant & self.free[is_constant].all()

    @cached_property
    def reference(self) -> Bool[np.ndarray, " factor"]:
        """With no outside good, the base product's intercept, against which others are reported."""
        if self.data.has_outside_good:
            return np.zeros_like(self.free)
        return self.constant & (self.terms.factors.matrix[np.argmax(self.data.is_base)] == 1)

    @property
    def endogenous(self) -> list[str]:
        return self.stage.endogenous if self.stage else []

    @property
    def reverting(self) -> Bool[np.ndarray, " factor"]:
        """The factors that revert to a long-run mean that is estimated."""
        return self.free & (self.persistence < 1)

    @cached_property
    def in_market(self) -> Bool[np.ndarray, "market column"]:
        """Which factors, and then which instruments, each market has."""
        factors = self.terms.factors.matrix * self.estimated
        return in_markets(
            self.data, factors if self.stage is None else np.hstack([factors, self.stage.matrix])
        )

    @cached_property
    def basis(self) -> Float[np.ndarray, "market factor factor"]:
        """From coordinates that move independently, or not at all, to the user's factors."""
        return np.where(self.dynamic, self.centring.moves.basis, self.centring.factors.basis)

    @property
    def first_stage_basis(self) -> Float[np.ndarray, "market instrument instrument"]:
        stage = self.centring.first_stage
        return np.zeros((len(self.data.markets), 0, 0)) if stage is None else stage.basis

    @property
    def prior_mean(self) -> Float[np.ndarray, "market factor"]:
        """The factors' prior mean, in the user's terms."""
        basis = np.where(self.pooled, self.centring.common, self.centring.factors.basis)
        return basis @ self.prior.values("beta_mean")

    @property
    def centred_price(self) -> Float[np.ndarray, "row endogenous"]:
        """The endogenous variables less their prior means."""
        if self.stage is None:
            return np.zeros((self.data.market.size, 0))
        return self.stage.price - self.stage.matrix @ self.centring.first_stage_mean.T

    @property
    def related(self) -> Bool[np.ndarray, " pair"]:
        """The pairs of random coefficients that can be correlated, in the user's terms."""
        mixing = np.abs(self.centring.tastes.basis)
        return (mixing @ mixing.T > 0)[np.triu_indices(len(mixing), 1)] | self.correlated

    @cached_property
    def random_shift(self) -> Float[np.ndarray, "market factor random"]:
        """What is taken off each random term, as weights on the utility's columns."""
        present = in_markets(self.data, self.terms.matrices(self.data)[1])
        return self.centring.tastes.shift * present[:, None]

    def matrices(self, data: ShareData) -> tuple[Matrix, Matrix]:
        """The loadings of the factors and of tastes' coordinates, for data in fitted markets."""
        factors, random = self.terms.matrices(data)
        if (shift := self.centring.tastes.shift).any():
            present = self.random_shift.any(1)
            market = places(data.markets, self.data.markets)[data.market]
            random = random - factors @ shift * np.take(present, market, axis=0)
        return factors, random @ self.centring.tastes.basis

    def in_coordinates(
        self, matrix: Matrix, basis: Float[np.ndarray, "market column coordinate"]
    ) -> Float[np.ndarray, "row coordinate"]:
        """The fitted rows of some columns, each market's times its own basis."""
        parts = np.split(matrix, np.flatnonzero(np.diff(self.data.market)) + 1)
        return np.vstack(
            [part @ market_basis for part, market_basis in zip(parts, basis, strict=True)]
        )

    @property
    def _factors_by_state(self) -> Float[np.ndarray, "market factor state"]:
        return np.concatenate([self.basis * self.estimated, self.basis[..., self.reverting]], 2)

    @property
    def _step(self) -> Int[np.ndarray, " row"]:
        return self.data.period * self.dynamic.any()

    @property
    def step_weights(self) -> Float[np.ndarray, "market step"]:
        """Weights that average over the periods in which each market is observed."""
        seen = np.zeros((len(self.data.markets), self._step.max() + 1))
        seen[self.data.market, self._step] = 1
        return seen / seen.sum(1, keepdims=True)

    def movement(self, gaps: Int[np.ndarray, " step"]) -> tuple[np.ndarray, np.ndarray]:
        """`over_gaps` for every factor's coordinate."""
        weight = np.zeros(self.persistence.size)
        weight[self.terms.dynamic] = self.prior.values("state_weight")
        return over_gaps(np.where(self.dynamic, self.persistence, 1), weight * self.estimated, gaps)

    @property
    def stationary_variance(self) -> Float[np.ndarray, " factor"]:
        """The variance of a reverting coordinate's first departure, per unit of state variance.

        A persistence of -1 has no stationary variance, and starts with that of one innovation.
        """
        (transition,), (noise,) = self.movement(np.ones(1, int))
        return self.reverting * noise / np.where(transition**2 < 1, 1 - transition**2, 1)

    def _loadings(self) -> tuple[Loadings, np.ndarray, np.ndarray]:
        """The states' prior: the first three fields of `Prior`."""
        reverting, pooled, markets = self.reverting, self.pooled, len(self.data.markets)
        gamma = self.prior.values("first_stage_variance") if self.stage else np.zeros(0)
        # The states that stand between the factors' coordinates and the pooled means.
        between = np.sqrt(np.append(self.stationary_variance[reverting], gamma))

        def on_states(factors: np.ndarray, in_means: bool) -> np.ndarray:
            nothing = np.zeros((markets, between.size, factors.shape[2]))
            return np.hstack(
                [unit_inverse(self.basis) @ factors, nothing, factors[:, pooled] * in_means]
            )

        sd, basis = np.sqrt(self.prior.values("beta_variance")), self.centring.factors.basis
        common = self.shared | pooled
        others = np.pad(np.diag(between), ((sd.size, pooled.sum()), (0, 0)))
        by_market = [
            on_states(basis[..., pooled], in_means=False),
            on_states((basis * sd)[..., self.estimated & ~common], in_means=True),
            np.tile(others, (markets, 1, 1)),
        ]
        departures = np.repeat(
            [False, True, False],
            [(self.estimated & ~self.shared).sum(), reverting.sum(), gamma.size],
        )

        def by_state(values: np.ndarray, fixed: float) -> np.ndarray:
            last = np.full((*values.shape[:-1], gamma.size + pooled.sum()), fixed)
            return np.hstack([np.where(reverting, fixed, values), values[..., reverting], last])

        transition, noise = self.movement(periods.elapsed(self.data.periods)[: self._step.max()])
        moving = by_state(self.dynamic, 0) > 0
        arrays: Any = (
            on_states((self.centring.common * sd)[..., common], in_means=True),
            np.concatenate(by_market, 2),
            by_state(transition, 1),
            np.eye(moving.size)[:, moving],
        )
        return Loadings(*arrays), departures, by_state(noise, 0)[:, moving]

    def _prior(self) -> Prior:
        prior = self.prior
        scalars = (
            *(prior.correlation_df or 3, prior.shock_df, prior.shock_scale),
            *(prior.state_df, prior.state_scale),
        )
        arrays: Any = (
            *self._loadings(),
            self.pooled_scale,
            *(np.log(prior.values("sd_median")), prior.values("sd_log_variance")),
            *(np.array(value, float) for value in scalars),
            prior.values("first_stage_scale") if self.stage else np.zeros(0),
            self.stage.price.std(0) if self.stage else np.zeros(0),
        )
        return Prior(*arrays)

    def _places_of_states(self) -> tuple[Int[np.ndarray, " state"], Int[np.ndarray, " state"]]:
        """Each state's column among the regressors, and its equation."""
        factors, pooled = self._factors_by_state.shape[2], self.pooled.sum()
        count, width = self.centring.first_stage_mean.shape
        columns = [np.arange(factors), *[factors + np.arange(width)] * count]
        columns.append(np.full(pooled, factors + width))
        equations = np.repeat([count, *range(count), count], [len(group) for group in columns])
        return np.concatenate(columns), equations

    def _levels(self, blocks: Blocks) -> Levels:
        column, equation = self._places_of_states()
        constant = [self.constant, np.zeros(self.reverting.sum())]
        constant += [constant_columns(self.stage.matrix, self.stage.terms)] if self.stage else []
        states = np.concatenate([*constant, [0]])[column]
        states[states.size - self.pooled.sum() :] = self.constant[self.pooled]
        arrays: Any = (
            states * (equation == np.arange(len(self.endogenous) + 1)[:, None]),
            (self.constant & (self.shared | self.pooled)).any(),
            blocks.pad(self.data.market)[..., 0],
            blocks.pad(np.ones(self.data.market.size, bool)),
            np.bincount(self.data.market).astype(float),
        )
        return Levels(*arrays)

    def target(self) -> Target:
        """The posterior, on the device. Any shifts of the nodes are still to be set."""
        data = self.data
        blocks, (factors, loadings) = Blocks.of(data, self.rule.search_count), self.matrices(data)
        regressors = self.in_coordinates(factors, self._factors_by_state)
        states = regressors.shape[1]
        if self.stage:
            instruments = self.in_coordinates(self.stage.matrix, self.first_stage_basis)
            regressors = np.hstack([regressors, instruments])
        rows, projection, levels = np.bincount(data.market), None, None
        if effects := self.terms.effects:
            rows, levels = rows - effects.rank, self._levels(blocks)
            projection = effects.projection._replace(
                slot=blocks.pad(np.asarray(effects.projection.slot))
            )
        # A base product plays the part of the outside good.
        shares, loadings = data.shares() * ~data.is_base, against_base(data, loadings)
        panel = _make_panel(
            make_cells(self.rule, blocks.pad(shares), blocks.pad(loadings)),
            blocks.pad(regressors),
            blocks.pad(np.vecdot(factors, self.prior_mean[data.market])),
            blocks.pad(self.centred_price),
            *(blocks.pad(values)[..., 0] for values in (data.market, self._step)),
            rows.astype(float),
            *self._places_of_states(),
            steps=int(self._step.max()) + 1,
            projection=projection,
        )
        order = None
        if self.rule.shifted and self.correlated:
            order = np.array(self.rule.order or range(loadings.shape[1]))
        prior, *levels_and_order = jax.device_put((self._prior(), levels, order))
        return Target(
            panel, prior, states, self.correlated, bool(self.dynamic.any()), *levels_and_order
        )

    def report(self) -> Report:
        effects = self.terms.effects
        arrays: Any = (
            *(self.prior_mean, self._factors_by_state, self.centring.tastes.basis),
            *(self.centring.first_stage_mean, self.first_stage_basis, self.step_weights),
            *(np.flatnonzero(self.dynamic), np.flatnonzero(self.reverting)),
            np.flatnonzero(self.pooled),
            effects.slot[: effects.count] if effects else np.zeros(0, int),
            bool(self.related.any()),
        )
        return Report(*arrays)

    def first_position(self, rng: np.random.Generator) -> Float[np.ndarray, " dim"]:
        """A random but plausible position from which to search for the mode."""
        log_sd = np.log(self.prior.values("sd_median")) - 0.5
        pairs = log_sd.size * (log_sd.size - 1) // 2 * self.correlated
        per_market = [0.0] + [-3.0] * bool(self.dynamic.any())
        if self.stage:
            count = len(self.endogenous)
            per_market += [*np.log(self.stage.price.var(0) / 2), *[0] * (count * (count + 1) // 2)]
        pooled, markets = np.full(self.pooled.sum(), -1.5), len(self.data.markets)
        centre = np.concatenate([log_sd, np.zeros(pairs), pooled, np.tile(per_market, markets)])
        spread = np.full(centre.size, 0.4)
        spread[log_sd.size : log_sd.size + pairs] = 0.1
        return rng.normal(centre, spread)

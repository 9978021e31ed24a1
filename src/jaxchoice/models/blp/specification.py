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
from jaxchoice.kernels.kalman import Dynamics
from jaxchoice.models.blp.blocks import Blocks
from jaxchoice.models.blp.cells import make_cells
from jaxchoice.models.blp.density import Prior, Target, make_panel
from jaxchoice.models.blp.nodes import Rule, make_nodes
from jaxchoice.models.blp.origins import Centring
from jaxchoice.models.blp.priors import BLPPrior, over_gaps
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.blp.terms import FirstStage, Matrix, Terms, in_markets
from jaxchoice.models.centring import unit_inverse

_make_panel = jax.jit(make_panel, static_argnames="shape")


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything resolved, but not yet checked against the shares, which a simulator lacks.

    The samplers' *states* are the factors' coordinates in `basis`, then the `reverting` factors'
    departures from their long-run means, and then the first stage's coordinates. All have a prior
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
        return self.centring.factors.basis @ self.prior.values("beta_mean")

    @property
    def centred_price(self) -> Float[np.ndarray, " row"]:
        """The endogenous variable less its prior mean, or zeros if there is none."""
        if self.stage is None:
            return np.zeros(self.data.market.size)
        return self.stage.price - self.stage.matrix @ self.centring.first_stage_mean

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
        return np.vstack([part @ own for part, own in zip(parts, basis, strict=True)])

    @property
    def _factors_by_state(self) -> Float[np.ndarray, "market factor state"]:
        return np.concatenate([self.basis * self.estimated, self.basis[..., self.reverting]], 2)

    @property
    def _step(self) -> Int[np.ndarray, " row"]:
        return self.data.period * self.dynamic.any()

    @property
    def step_weights(self) -> Float[np.ndarray, "market step"]:
        """An average over each market's own periods."""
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
        """Of a reverting coordinate's first departure from its mean, per unit of state variance.

        A persistence of -1 has no stationary variance, and starts with that of one innovation.
        """
        (transition,), (noise,) = self.movement(np.ones(1, int))
        return self.reverting * noise / np.where(transition**2 < 1, 1 - transition**2, 1)

    def _dynamics(self) -> tuple[Dynamics, Float[np.ndarray, " state"]]:
        """The states' prior, and the first period's further variance per unit of state variance."""
        reverting, factors = self.reverting, self.reverting.size
        gamma = self.prior.values("first_stage_variance") if self.stage else np.zeros(0)
        transition, noise = self.movement(
            periods.elapsed(self.data.periods)[: self._step.max() + 1]
        )

        def by_state(values: np.ndarray, fixed: float) -> np.ndarray:
            last = np.full((*values.shape[:-1], gamma.size), fixed)
            return np.hstack([np.where(reverting, fixed, values), values[..., reverting], last])

        # A held factor's state enters no equation, but the filter needs it to have a variance.
        diagonal = np.concatenate([~self.estimated, np.zeros(reverting.sum()), gamma])
        covariance = np.tile(np.diag(diagonal), (len(self.data.markets), 1, 1))
        root = unit_inverse(self.basis) @ self.centring.factors.basis
        covariance[:, :factors, :factors] += root * self.prior.values("beta_variance") @ root.mT
        arrays: Any = 0 * diagonal, covariance, by_state(transition, 1), by_state(noise, 0)
        return Dynamics(*arrays), by_state(self.stationary_variance, 0)

    def _prior(self) -> Prior:
        prior = self.prior
        scalars = (
            *(prior.correlation_df or 3, prior.shock_df, prior.shock_scale),
            *(prior.state_df, prior.state_scale, prior.first_stage_scale or 1),
            self.stage.price.std() if self.stage else 1,
        )
        arrays: Any = (
            *self._dynamics(),
            *(np.log(prior.values("sd_median")), prior.values("sd_log_variance")),
            *(np.array(value, float) for value in scalars),
        )
        return Prior(*arrays)

    def target(self) -> Target:
        """The posterior, on the device. Any shifts of the nodes are still to be set."""
        data = self.data
        blocks, (factors, loadings) = Blocks.of(data, self.rule.count), self.matrices(data)
        regressors = self.in_coordinates(factors, self._factors_by_state)
        states = regressors.shape[1]
        if self.stage:
            instruments = self.in_coordinates(self.stage.matrix, self.first_stage_basis)
            regressors = np.hstack([regressors, instruments])
        panel = _make_panel(
            make_cells(self.rule, blocks.pad(data.shares()), blocks.pad(loadings)),
            blocks.pad(regressors),
            blocks.pad(np.vecdot(factors, self.prior_mean[data.market])),
            blocks.pad(self.centred_price),
            *(blocks.pad(values)[..., 0] for values in (data.market, self._step)),
            shape=(len(data.markets), int(self._step.max()) + 1),
        )
        prior = jax.device_put(self._prior())
        return Target(panel, prior, states, self.correlated, bool(self.dynamic.any()))

    def report(self) -> Report:
        arrays: Any = (
            *(self.prior_mean, self._factors_by_state, self.centring.tastes.basis),
            *(self.centring.first_stage_mean, self.first_stage_basis, self.step_weights),
            *(np.flatnonzero(self.dynamic), np.flatnonzero(self.reverting)),
            bool(self.related.any()),
        )
        return Report(*arrays)

    def first_position(self, rng: np.random.Generator) -> Float[np.ndarray, " dim"]:
        """Somewhere plausible to start climbing from."""
        log_sd = np.log(self.prior.values("sd_median")) - 0.5
        pairs = log_sd.size * (log_sd.size - 1) // 2 * self.correlated
        own = [0.0] + [-3.0] * bool(self.dynamic.any())
        own += [np.log(self.stage.price.var() / 2), 0] if self.stage else []
        centre = np.concatenate([log_sd, np.zeros(pairs), np.tile(own, len(self.data.markets))])
        spread = np.full(centre.size, 0.4)
        spread[log_sd.size : log_sd.size + pairs] = 0.1
        return rng.normal(centre, spread)

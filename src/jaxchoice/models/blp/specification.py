"""A model's terms, priors and nodes for some data, and the arrays that its samplers take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data import periods
from jaxchoice.data.share_data import ShareData
from jaxchoice.kernels.kalman import Dynamics
from jaxchoice.models.blp.cells import Cells
from jaxchoice.models.blp.density import Prior, Target, make_panel
from jaxchoice.models.blp.priors import BLPPrior, over_gaps
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.blp.terms import FirstStage, Terms
from jaxchoice.random import normal_halton, splitmix_key

# The size of a block's products-by-nodes array: within a core's cache, or enough to fill a GPU.
BLOCK_BYTES = {"cpu": 2**17, "gpu": 2**27}

_make_panel = jax.jit(make_panel, static_argnames="shape")
_normal_halton = jax.jit(normal_halton, static_argnums=(1, 2))


def make_nodes(seed: int, count: int, dim: int) -> Float[np.ndarray, "node dim"]:
    """A model's nodes. With no random terms, one is exact."""
    if not dim:
        return np.zeros((1, 0))
    with jax.enable_x64(True):
        return np.asarray(_normal_halton(splitmix_key(seed), count, dim))


class Blocks(NamedTuple):
    """Where each row stands in arrays with the axes (block, cell, product)."""

    places: tuple[Int[np.ndarray, " row"], ...]
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, data: ShareData, nodes: int) -> "Blocks":
        cell = data.cell
        slot = np.arange(cell.size) - np.searchsorted(cell, cell)
        cells, products = int(cell[-1]) + 1, int(slot.max()) + 1
        (device,) = jnp.zeros(()).devices()
        budget = BLOCK_BYTES.get(device.platform, BLOCK_BYTES["gpu"])
        blocks = -(-cells // max(budget // (8 * products * max(nodes, products)), 1))
        if device.platform != "cpu":  # so that each card can have one
            blocks = max(blocks, jax.local_device_count())
        size = -(-cells // blocks)
        return cls((*np.divmod(cell, size), slot), (-(-cells // size), size, products))

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Rows' values in their places, with zeros elsewhere."""
        padded = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        padded[self.places] = values
        return padded


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything resolved, but not yet checked against the shares, which a simulator lacks."""

    data: ShareData
    terms: Terms
    stage: FirstStage | None
    prior: BLPPrior
    persistence: Float[np.ndarray, " factor"]  # one for a fixed factor
    correlated: bool
    nodes: Float[np.ndarray, "node random"]

    @property
    def estimated(self) -> Bool[np.ndarray, " factor"]:
        """The factors that are not held at their prior means."""
        return self.prior.values("beta_variance") > 0

    @property
    def dynamic(self) -> Bool[np.ndarray, " factor"]:
        return self.terms.dynamic & self.estimated

    @cached_property
    def in_market(self) -> Bool[np.ndarray, "market state"]:
        """Which factors, and then which instruments, each market has."""
        starts = np.searchsorted(self.data.market, np.arange(len(self.data.markets)))
        return np.logical_or.reduceat(self._regressors != 0, starts)

    @property
    def _regressors(self) -> Float[np.ndarray, "row state"]:
        factors = self.terms.factors.matrix * self.estimated
        return factors if self.stage is None else np.hstack([factors, self.stage.matrix])

    @property
    def _step(self) -> Int[np.ndarray, " row"]:
        return self.data.period * self.dynamic.any()

    def movement(self, gaps: Int[np.ndarray, " step"]) -> tuple[np.ndarray, np.ndarray]:
        """`over_gaps` for every factor."""
        weight = np.zeros(self.persistence.size)
        weight[self.terms.dynamic] = self.prior.values("state_weight")
        return over_gaps(np.where(self.dynamic, self.persistence, 1), weight * self.estimated, gaps)

    def _prior(self) -> Prior:
        prior, steps = self.prior, self._step.max() + 1
        transition, noise = self.movement(periods.elapsed(self.data.periods)[:steps])
        gamma = prior.values("first_stage_variance") if self.stage else np.zeros(0)
        variance = np.append(np.where(self.estimated, prior.values("beta_variance"), 1), gamma)
        fixed = (0, 0), (0, gamma.size)
        dynamics: Any = (
            *(np.zeros(variance.size), variance),
            *(np.pad(transition, fixed, constant_values=1), np.pad(noise, fixed)),
        )
        scalars = (
            *(prior.correlation_df or 3, prior.shock_df, prior.shock_scale),
            *(prior.state_df, prior.state_scale, prior.first_stage_scale or 1),
            self.stage.price.std() if self.stage else 1,
        )
        arrays: Any = (
            *(np.log(prior.values("sd_median")), prior.values("sd_log_variance")),
            *(np.array(value, float) for value in scalars),
        )
        return Prior(Dynamics(*dynamics), *arrays)

    def target(self, nodes: Float[np.ndarray, "node random"] | None = None) -> Target:
        """The posterior, on the device, with the model's own nodes or others."""
        data, nodes = self.data, self.nodes if nodes is None else nodes
        blocks, (factors, loadings) = Blocks.of(data, len(nodes)), self.terms.matrices(data)
        shares = blocks.pad(data.shares())
        cells: Any = shares, shares > 0, blocks.pad(loadings), nodes
        panel = _make_panel(
            Cells(*cells),
            blocks.pad(self._regressors),
            blocks.pad(factors @ self.prior.values("beta_mean")),
            blocks.pad(self.stage.price if self.stage else np.zeros(len(factors))),
            *(blocks.pad(values)[..., 0] for values in (data.market, self._step)),
            shape=(len(data.markets), int(self._step.max()) + 1),
        )
        prior = jax.device_put(self._prior())
        return Target(panel, prior, factors.shape[1], self.correlated, bool(self.dynamic.any()))

    def report(self) -> Report:
        seen = np.zeros((len(self.data.markets), self._step.max() + 1))
        seen[self.data.market, self._step] = 1
        arrays: Any = (
            *(self.prior.values("beta_mean"), self.estimated.astype(float)),
            *(seen / seen.sum(1, keepdims=True), np.flatnonzero(self.dynamic)),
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

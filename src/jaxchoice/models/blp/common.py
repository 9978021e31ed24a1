"""What the default sampler and the published one have in common."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxchoice.kernels.metric import Values
from jaxchoice.models.blp import starting
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.integration.nodes import FINER, LARGEST_MOVE, Rule
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.protocol import Settled, Spread


class ShareSampler(eqx.Module):
    """The base class of both samplers, which lacks only their MCMC step.

    It reads only a state's `position`, `path` and `utility`.
    """

    target: Target
    report: Report
    rule: Rule = eqx.field(static=True)  # as the model gives it
    # The choices that the search for the mode made. They are arrays so that a checkpoint keeps
    # them.
    aimed_at: Float[Values, " taste"]
    follows: Bool[Values, " random"]
    largest_move: Float[Values, ""]

    @staticmethod
    def unsettled(target: Target, report: Report, rule: Rule) -> tuple[Any, ...]:
        """The values of this class's fields before the search for the mode."""
        aim = np.zeros(target.tastes), np.zeros(target.random, bool)
        return target, report, rule, *aim, np.array(np.nan)

    def search(
        self, states: list[Any], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, starting.Start]:
        """The sampler with its nodes settled, and where its chains start."""
        positions = [state.position for state in states]
        start = starting.locate(self.target, self.rule, self.report, positions, rng, spread)
        settled_fields: Any = {
            "aimed_at": np.array(start.peak.rule.aimed_at or self.aimed_at),
            "follows": np.isin(np.arange(self.target.random), start.peak.rule.following),
            "largest_move": np.array(start.largest_move),
        }
        return replace(self, target=start.peak.target, **settled_fields), start

    def settled(self) -> Settled:
        """See `jaxchoice.models.protocol.Settling`."""
        tuning = {"aimed_at": np.asarray(self.aimed_at).tolist()}
        tuning["following"] = np.flatnonzero(self.follows).tolist()
        if self.target.order is not None:
            tuning["order"] = np.asarray(self.target.order).tolist()
        if not self.rule.automatic:
            return Settled({}, tuning, "")
        count, move = self.target.panel.cells.node_count, float(self.largest_move)
        chosen = replace(self.rule, count=count, automatic=False).describe()
        if move <= LARGEST_MOVE:
            outlook = f"no posterior mean should move by more than about {move:.2f} sd."
        else:
            outlook = (
                f"some posterior means would move by over {LARGEST_MOVE} sd. But no more are "
                "chosen automatically, since the run would be too slow. Expect a warning, or stop "
                "the run and set [model] nodes higher"
                + ("." if self.rule.shifted else ', or integration = "shifted".')
            )
        remark = f"Chose {chosen}. With {FINER * count:,}, {outlook}"
        return Settled({"nodes": count}, tuning, remark, doubtful=not move <= LARGEST_MOVE)

    def divisible(self) -> tuple[PyTree, ...]:
        """The arrays whose first axis is blocks of cells, which can be divided among devices."""
        panel = self.target.panel
        cells = panel.cells[:3] if panel.cells.aim is None else panel.cells
        return *cells, panel.regressors, panel.offset, panel.price

    def population(self, state: Any) -> dict[str, Array]:
        return self.report.population(self.target, state.position, state.path)

    def details(self, key: PRNGKeyArray, state: Any) -> dict[str, Array]:
        effects = self.report.effects(key, self.target, state.position, state.path, state.utility)
        return self.report.details(state.path) | effects

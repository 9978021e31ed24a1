"""The engine's own program for a chunk of sweeps, laid out as a card runs it."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from experiments.benchmarks.gpu import cards
from jaxchoice._xla.compiling import GPU_OPTIONS
from jaxchoice._xla.contexts import working_on
from jaxchoice._xla.platforms import forms_for
from jaxchoice.data.kinds import Data
from jaxchoice.engine import programs
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import first_states
from jaxchoice.models.blp.aiming import with_rule
from jaxchoice.models.blp.common import ShareSampler
from jaxchoice.models.protocol import Model, Sampler

# The options with which the engine compiles for a card.
ENGINE_OPTIONS = GPU_OPTIONS | cards.NO_AUTOTUNING


def unwarmed(model: Model, data: Data, method: str = "default") -> tuple[Sampler, PyTree]:
    """A sampler and a state that have a run's shapes, with no time spent on a search."""
    options = SamplerOptions(method=method, chains=1)
    with working_on(), forms_for("gpu"):
        sampler, (state,) = first_states(model.bind(data), options, np.random.default_rng(1))

        def is_blp(part: PyTree) -> bool:
            return isinstance(part, ShareSampler)

        def with_all_nodes(part: PyTree) -> PyTree:  # its search would begin with fewer
            if not is_blp(part):
                return part
            return eqx.tree_at(lambda old: old.target, part, with_rule(part.target, part.rule))

        return jax.tree.map(with_all_nodes, sampler, is_leaf=is_blp), state


class Chunk(NamedTuple):
    """The arguments of the engine's program."""

    sampler: Sampler
    words: np.ndarray
    states: PyTree
    plan: programs.Plan

    @classmethod
    def of(cls, sampler: Sampler, states: list[PyTree], sweeps: int = 16) -> "Chunk":
        """Sweeps after warm-up, each of which keeps a draw of the population's parameters."""
        words = np.stack([programs.seed_words(1, chain) for chain in range(len(states))])
        number = np.arange(sweeps)
        plan = programs.Plan(number, np.ones_like(number), 0.0 * number, number < 0)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
        return cls(jax.tree.map(np.asarray, sampler), words, stacked, plan)

    def traced(self, precision: str = "float64") -> jax.stages.Traced:
        """The program in the GPU's forms, before it is lowered for any device."""
        placement = on_a_card(precision)
        with placement.active(), jax.default_matmul_precision("highest"):
            return programs.laid_out(placement).trace(*self)


def on_a_card(precision: str = "float64") -> Placement:
    """A card's layout and forms, on the CPU."""
    return Placement((jax.devices("cpu")[0],), vmapped=True, precision=precision, forms="gpu")

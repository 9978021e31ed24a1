"""How many chains a run has, how long they are, and which of them share a starting point.

Chains that share a start form a superchain. Chain `c` is in superchain `c % superchains`, so the
first few chains, on which samplers measure the posterior's curvature, all have different starts.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxchoice.engine.devices import Placement
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Model

# With eight superchains, nested R-hat compares as many means as split R-hat does with four chains.
# So at a given effective sample size, the two raise false alarms about equally often.
MANY_CHAINS, SUPERCHAINS = 64, 8
# What a GPU runs if the user does not say. Fewer chains are made longer, to keep about this total.
GPU_CHAINS, GPU_DRAWS = 256, 100
FEWEST_CHAINS = SamplerOptions().chains


class Layout(NamedTuple):
    """A run's options with their chains and superchains settled.

    `chosen` holds the keys that were set to suit a GPU. Checkpoints record them, so that a run goes
    on as it began on any device.
    """

    options: SamplerOptions
    chosen: dict[str, int]


def has_card(placement: Placement) -> bool:
    """Whether the run has a GPU to fill. A CPU that only runs the GPU's forms does not."""
    return not placement.on_cpu


def _with_superchains(options: SamplerOptions) -> SamplerOptions:
    chains, superchains = options.chains, options.superchains
    if superchains is None:
        automatic = {"superchains": SUPERCHAINS} if chains >= MANY_CHAINS else {}
        return options.model_copy(update=automatic)
    if superchains != chains and not 2 <= superchains <= chains // 2:
        raise InputError(
            f"[sampler] superchains cannot be {superchains} with {chains} chains: there must be at "
            "least two superchains with at least two chains in each, or else one for every chain. "
            "Change chains or superchains, or leave superchains out."
        )
    return options


def for_new_run(
    options: SamplerOptions, model: Model, placement: Placement, most_chains: int = GPU_CHAINS
) -> Layout:
    """Settle what neither the user nor the model has. On a GPU, that includes the chains."""
    fixed = options.given().keys() | model.sampler_defaults(options.method).keys()
    # Data are split over cards when they are too large for one, and many chains would not fit.
    if "chains" in fixed or options.shard == "data" or not has_card(placement):
        return Layout(_with_superchains(options), {})
    total, fewest = GPU_CHAINS * GPU_DRAWS, max(FEWEST_CHAINS, 2 * (options.superchains or 0))
    # The published samplers mix too slowly for short chains.
    may_shorten = "draws" not in fixed and options.method != "published"
    chains = most_chains if may_shorten else min(most_chains, max(total // options.draws, 1))
    chosen = {"chains": max(2 ** (chains.bit_length() - 1), fewest)}
    if may_shorten:
        # Without superchains, split R-hat needs every chain to be long.
        nested = options.superchains or chosen["chains"] >= MANY_CHAINS
        chosen["draws"] = min(options.draws, total // chosen["chains"]) if nested else options.draws
    return Layout(_with_superchains(options.model_copy(update=chosen)), chosen)


def as_begun(options: SamplerOptions, notes: Mapping[str, Any]) -> Layout:
    """Settle what the user left out as it was in the run whose checkpoint has these notes."""
    chosen, given = notes.get("chosen", {}), options.given()
    options = options.model_copy(update={k: v for k, v in chosen.items() if k not in given})
    identity = notes.get("identity", {})
    if options.superchains is None and identity.get("chains") == options.chains:
        # A run with many chains and no superchains says so, or its config would not repeat it.
        separate = options.chains if options.chains >= MANY_CHAINS else None
        options = options.model_copy(
            update={"superchains": identity.get("superchains") or separate}
        )
    return Layout(options, chosen)


def identity_of(options: SamplerOptions) -> dict[str, int | None]:
    """The part of a checkpoint's identity that the layout decides."""
    nested = options.starts < options.chains
    return {"chains": options.chains, "superchains": options.starts if nested else None}


def in_words(layout: Layout) -> str:
    """What was chosen for a GPU, and how to choose otherwise. It is empty if nothing was."""
    options = layout.options
    if not layout.chosen:
        return ""
    groups = f", in {options.starts} superchains" if options.starts < options.chains else ""
    return (
        f"To suit the GPU, this run has {options.chains} chains of {options.draws:,} draws"
        f"{groups}. Set [sampler] chains to choose for yourself."
    )

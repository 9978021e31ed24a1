"""Estimating the memory that a run needs, and refusing a run that would not fit."""

from typing import NamedTuple

import jax
from jaxtyping import PyTree

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data
from jaxchoice.engine.devices import Placement, cores
from jaxchoice.engine.host_memory import host_bytes
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.programs import draw_shapes, total_bytes
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Sampler

# Labelling and saving each hold a copy of the draws, and padding holds several of the data.
DRAW_COPIES, PADDING_COPIES = 3, 4
STATS_BYTES = 64
# When the engine chooses how many chains or fits to run at once, it plans to use this share of the
# memory. The rest is for states that grow in warm-up, and for runs that are extended.
PLANNED_SHARE = 0.5
ADVICE = {
    "data": 'Fit fewer subjects or terms; or with several GPUs, set [sampler] shard = "data".',
    "working": "Lower [sampler] chains.",
    "draws": "Lower [sampler] draws, and raise thin to keep the chain's length.",
    "subject_draws": "Lower [sampler] subject_draws.",
}


def device_bytes(device: jax.Device) -> int:
    """The memory that JAX may use on a device."""
    return int((device.memory_stats() or {}).get("bytes_limit") or host_bytes())


def in_words(size: float) -> str:
    """A number of bytes as text, such as '12.5 MB' or '3.2 GB'."""
    return f"{size / 2**20:,.1f} MB" if size < 2**30 else f"{size / 2**30:,.1f} GB"


def _refuse(parts: dict[str, int], limit: int, where: str) -> None:
    if sum(parts.values()) > limit:
        largest = max(parts, key=parts.__getitem__)
        raise InputError(
            f"This run needs about {in_words(sum(parts.values()))} of memory, and {where} has "
            f"{in_words(limit)}. {ADVICE[largest]}"
        )


def refuse_unpaddable(data: Data) -> None:
    """Refuse choices whose padded (occasion, alternative, term) array would fill the memory."""
    if isinstance(data, ChoiceData):
        elements = len(data.occasions) * len(data.alternatives) * max(data.attributes.shape[1], 1)
        _refuse({"data": PADDING_COPIES * 8 * elements}, host_bytes(), "this machine")


class Needs(NamedTuple):
    """A run's memory in bytes. `data` and `working` are on each device, and draws on the host."""

    data: int
    working: int
    draws: int
    subject_draws: int

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        state: PyTree,
        options: SamplerOptions,
        placement: Placement,
        compiled: int | None = None,
    ) -> "Needs":
        """Estimate from shapes. `compiled` is the program's own count of its bytes, if known."""
        population, details = map(total_bytes, draw_shapes(sampler, state))
        share = {
            name: len(placement.devices) if placement.shard == name else 1
            for name in ("data", "chains")
        }
        narrowing = 2 if placement.precision == "float32" else 1
        data = total_bytes(sampler) // share["data"] // narrowing
        if placement.vmapped:
            at_once = -(-options.chains // share["chains"])
        else:
            at_once = 1 if placement.shard else threads(options)
        if compiled is None:  # a sweep makes about one copy of the data, and a few of the state
            working = at_once * (data + 4 * total_bytes(state))
        else:
            working = max(compiled - data, 0) * (1 if placement.vmapped else at_once)
        kept = options.subject_draws_per_chain(details) * details
        draws = options.draws * (population + STATS_BYTES)
        return cls(data, working, *(DRAW_COPIES * options.chains * size for size in (draws, kept)))

    def _demands(self, placement: Placement) -> list[tuple[dict[str, int], int, str]]:
        """For each kind of memory, the parts that go in it, its size and its owner's name."""
        on_device = {"data": self.data, "working": self.working}
        on_host = {"draws": self.draws, "subject_draws": self.subject_draws}
        if placement.on_cpu:
            on_host |= {name: size * len(placement.devices) for name, size in on_device.items()}
            return [(on_host, host_bytes(), "this machine")]
        return [
            (on_device, device_bytes(placement.devices[0]), "the GPU"),
            (on_host, host_bytes(), "this machine"),
        ]

    def share(self, placement: Placement) -> float:
        """The share that the run takes of the GPU's memory or the machine's, whichever is more."""
        return max(sum(parts.values()) / limit for parts, limit, _ in self._demands(placement))

    def refuse_if_too_large(self, placement: Placement) -> None:
        """Refuse a run that does not fit, and name the setting behind its largest part."""
        for demand in self._demands(placement):
            _refuse(*demand)

    def describe(self) -> str:
        """The size of each part, in one line of text."""
        return ", ".join(f"{k.replace('_', ' ')} {in_words(v)}" for k, v in self._asdict().items())


def threads(options: SamplerOptions) -> int:
    """How many chains run at once on a CPU. More threads than cores help to balance the load."""
    return min(options.chains, 4 * cores())

"""The sampler's settings."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic

from jaxchoice.settings import Count, NonNegative, Positive, Seed, Settings

# Unless `subject_draws` is set, keep this many, or as many as fit in this much memory.
SUBJECT_DRAWS = 1000
SUBJECT_BYTES = 256 * 2**20
Length = Annotated[int, pydantic.Field(le=10**9)]
TARGETS = "target_r_hat", "target_ess"


class SamplerOptions(Settings):
    """How to sample. These are the keys of a config's [sampler] table."""

    section: ClassVar[str] = "sampler"

    chains: Annotated[int, pydantic.Field(ge=1, le=1024)] = 4
    superchains: Annotated[int, pydantic.Field(ge=1, le=1024)] | None = None
    warmup: Annotated[Length, pydantic.Field(ge=0)] = 1000
    draws: Annotated[Length, pydantic.Field(ge=8)] = 1000
    thin: Annotated[Length, pydantic.Field(ge=1)] = 1
    subject_draws: Count | None = None
    seed: Seed = 1
    method: Literal["default", "published", "nuts"] = "default"
    device: Literal["auto", "cpu", "gpu"] = "auto"
    devices: Count | None = None
    shard: Literal["chains", "data"] = "chains"
    precision: Literal["float64", "float32"] = "float64"
    chain_layout: Literal["auto", "threads", "vmap"] = "auto"
    target_r_hat: Annotated[float, pydantic.Field(gt=1)] | None = None
    target_ess: Positive | None = None
    max_draws: Annotated[Length, pydantic.Field(ge=8)] | None = None
    max_minutes: Positive = 60.0
    checkpoint_seconds: NonNegative = 30.0

    @property
    def has_targets(self) -> bool:
        """Whether sampling goes on past `draws` until the diagnostics are good enough."""
        return self.target_r_hat is not None or self.target_ess is not None

    @property
    def starts(self) -> int:
        """How many starting points the chains have: one for each superchain, or else each chain."""
        return self.superchains or self.chains

    def given(self) -> dict[str, Any]:
        """The keys that the user set, as opposed to those that have a default."""
        return {key: value for key, value in self if key in self.model_fields_set}

    def with_defaults(self, defaults_for: Callable[[str], Mapping[str, Any]]) -> Self:
        """These options, with a model's `sampler_defaults` for the keys that the user left out.

        A user who sets `draws` or a target has said when to stop, so the model's targets, and its
        limit on the draws that they may take, then do not apply.
        """
        given, defaults = self.given(), dict(defaults_for(self.method))
        if given.keys() & {"draws", *TARGETS}:
            defaults = {k: v for k, v in defaults.items() if k not in (*TARGETS, "max_draws")}
        values = dict(type(self)(**defaults | given))
        if "draws" not in given and values["max_draws"] is not None:
            values["draws"] = min(values["draws"], values["max_draws"])
        return self.model_construct(set(given), **values)

    def subject_draws_per_chain(self, bytes_each: int) -> int:
        """How many of each chain's draws keep their individual-level values."""
        total = self.subject_draws or min(SUBJECT_DRAWS, SUBJECT_BYTES // max(bytes_each, 1))
        return min(max(total // self.chains, 1), self.draws)

"""The sampler's settings."""

from typing import Annotated, ClassVar, Literal

import pydantic

from jaxchoice.settings import Count, Seed, Settings

# Unless `subject_draws` is set, keep this many, or as many as fit in this much memory.
SUBJECT_DRAWS = 1000
SUBJECT_BYTES = 256 * 2**20


class SamplerOptions(Settings):
    """How to sample. These are the keys of a config's [sampler] table."""

    section: ClassVar[str] = "sampler"

    chains: Annotated[int, pydantic.Field(ge=1, le=1024)] = 4
    warmup: Annotated[int, pydantic.Field(ge=0)] = 1000
    draws: Annotated[int, pydantic.Field(ge=8)] = 1000
    thin: Count = 1
    subject_draws: Count | None = None
    seed: Seed = 1
    method: Literal["default", "published"] = "default"
    device: Literal["auto", "cpu", "gpu"] = "auto"
    precision: Literal["float64"] = "float64"
    chain_layout: Literal["auto", "threads", "vmap"] = "auto"

    def subject_draws_per_chain(self, bytes_each: int) -> int:
        """How many of each chain's draws keep their subject-level details."""
        total = self.subject_draws or min(SUBJECT_DRAWS, SUBJECT_BYTES // max(bytes_each, 1))
        return min(max(total // self.chains, 1), self.draws)

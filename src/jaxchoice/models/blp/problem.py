"""A BLP model bound to data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice.data.kinds import Data, require, with_only
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import listing
from jaxchoice.models.blp import crowds, forecast, integration, labelling
from jaxchoice.models.blp.published import PublishedSampler
from jaxchoice.models.blp.sampler import HmcSampler
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.crowds import Crowd
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.protocol import Draws, Model, Question, Sampler

# The share of trajectories that may diverge before that is said to matter.
TOLERATED_DIVERGENCES = 0.002


@dataclass(frozen=True, eq=False)
class BLPProblem:
    """See `Problem`, `Choosing` and `Integrating` in `jaxchoice.models.protocol`."""

    model: Model
    spec: Specification

    @property
    def data(self) -> ShareData:
        spec = self.spec
        return with_only(spec.data, spec.terms.columns + (spec.stage.columns if spec.stage else []))

    @property
    def nodes(self) -> int:
        return len(self.spec.nodes) if self.spec.terms.random_names else 0

    def describe(self) -> dict[str, str]:
        spec, terms, lines = self.spec, self.spec.terms, {}
        for k, name in enumerate(terms.factors.names):
            rho, column = spec.persistence[k], terms.factors.matrix[:, k]
            law = "random walk" if rho == 1 else f"persistence {rho:g}"
            facts = [law if spec.dynamic[k] else "static" if spec.estimated[k] else "held"]
            facts += ["random"] * (name in terms.random_names)
            facts += [f"from {column.min():.4g} to {column.max():.4g}"]
            if spec.estimated[k] and not spec.in_market[:, k].all():
                facts += [f"absent from {listing(spec.data.markets[~spec.in_market[:, k]])}"]
            lines[f"Term {name}"] = "; ".join(facts)
        if terms.random_names:
            kind = "correlated" if spec.correlated else "independent"
            lines["Random"] = f"{listing(terms.random_names, 8)}; {kind}; {self.nodes:,} nodes"
        if spec.stage:
            excluded = spec.stage.names[-spec.stage.excluded :]
            lines["Instruments"] = f"for {spec.stage.endogenous}: {listing(excluded)}"
        return lines

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[Any]]:
        positions = [self.spec.first_position(rng) for _ in range(chains)]
        sampler = PublishedSampler if method == "published" else HmcSampler
        return sampler.start(self.spec.target(), self.spec.report(), positions)

    def label(self, draws: Draws) -> xr.Dataset:
        return labelling.label(self.spec, draws)

    def warnings(self, stats: Draws) -> list[str]:
        found = []
        if failed := stats["failed_inversions"][:, -1].sum():
            found.append(
                f"Shares could not be inverted {failed:,} times after warm-up. Those proposals "
                "were rejected, so the draws leave out where that happens. Look for extreme values "
                "in the random terms, raise nodes, or lower the prior's sd_log_variance."
            )
        if "divergences" in stats:
            diverged = (np.diff(stats["divergences"], prepend=0) > 0).mean()
            if diverged > TOLERATED_DIVERGENCES:
                found.append(
                    f"A trajectory diverged in {diverged:.1%} of draws, so part of the posterior "
                    "may be missed. Lengthen the warm-up; or, if the data say little about tastes, "
                    "use fewer random terms or a smaller sd_log_variance."
                )
        return found

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        return forecast.forecast(self.spec, draws, require(ShareData, data), seed)

    def integration_moves(self, posterior: xr.Dataset, nodes: int, seed: int) -> xr.Dataset:
        # The scramble must not be the fit's own, whatever the two seeds are.
        fresh = int(np.random.default_rng([seed, nodes]).integers(2**62))
        return integration.moves(self.spec, posterior, nodes, fresh)

    def crowds(
        self, draws: xr.Dataset, lineups: list[Lineup], question: Question
    ) -> Iterator[list[Crowd]]:
        return crowds.crowds(self.spec, draws, lineups, question)

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return crowds.prior_draw(self.spec, rng)

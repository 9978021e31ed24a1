"""A BLP model bound to data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice.data.kinds import Data, require, with_only
from jaxchoice.data.labels import places
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import listing
from jaxchoice.models.blp import crowds, forecast, identification, integration, labelling
from jaxchoice.models.blp.published import PublishedSampler
from jaxchoice.models.blp.sampler import HmcSampler
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.centring import moved_origin_cautions, unit_inverse, weights_at_means
from jaxchoice.models.crowds import Crowd
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.protocol import Draws, Model, Question, Sampler


@dataclass(frozen=True, eq=False)
class BLPProblem:
    """See `Problem`, `Choosing` and `Integrating` in `jaxchoice.models.protocol`."""

    model: Model
    spec: Specification

    @property
    def data(self) -> ShareData:
        spec = self.spec
        instruments = spec.stage.formula.columns if spec.stage else []
        return with_only(spec.data, spec.terms.columns + instruments)

    @property
    def nodes(self) -> int:
        return len(self.spec.nodes) if self.spec.terms.random_names else 0

    def describe(self) -> dict[str, str]:
        spec, terms, lines = self.spec, self.spec.terms, {}
        for k, name in enumerate(terms.factors.names):
            rho, column = spec.persistence[k], terms.factors.matrix[:, k]
            law = "random walk" if rho == 1 else f"persistence {rho:g}"
            if rho < 1:
                law += ", about an estimated mean" if spec.free[k] else ", about beta_mean"
            facts = [law if spec.dynamic[k] else "static" if spec.estimated[k] else "held"]
            facts += ["random"] * (name in terms.random_names)
            facts += [f"from {column.min():.4g} to {column.max():.4g}"]
            if spec.estimated[k] and not spec.in_market[:, k].all():
                facts += [f"absent from {listing(spec.data.markets[~spec.in_market[:, k]])}"]
            lines[f"Term {name}"] = "; ".join(facts)
        if terms.random_names:
            kind = "correlated" if spec.correlated else "independent"
            kind += " at the regressors' means" * bool(spec.related.any() and not spec.correlated)
            lines["Random"] = f"{listing(terms.random_names, 8)}; {kind}; {self.nodes:,} nodes"
        if spec.stage:
            excluded = spec.stage.names[-spec.stage.excluded :]
            lines["Instruments"] = f"for {spec.stage.endogenous}: {listing(excluded)}"
        return lines | self._origins()

    def _origins(self) -> dict[str, str]:
        """Where the priors apply, and which variables the model itself centres."""
        spec, lines = self.spec, {}
        names, random = np.array(spec.terms.factors.names), np.array(spec.terms.random_names)
        for key, own, coordinates, who in (
            ("Random", random, spec.centring.tastes, "consumers"),
            ("Dynamic", names, spec.centring.moves, "periods"),
        ):
            if (moved := coordinates.shift.any(0)).any():
                lines[f"{key} origin"] = (
                    f"zero is arbitrary for {listing(own[moved])}, so deviations multiply the "
                    f"centred variable, and {who} do not differ at its mean"
                )
        prior = spec.prior
        at_zero = {
            "beta": (names[spec.free], prior.centred),
            "sd": (random, prior.centred_random),
            "state": (names[spec.dynamic & spec.free], prior.centred_dynamic),
            "first_stage": (spec.stage.names if spec.stage else [], prior.centred_first_stage),
        }
        exceptions = [
            f"{key}[{name}]"
            for key, (own, centred) in at_zero.items()
            for name in own
            if isinstance(centred, list) and name not in centred
        ]
        lines["Priors"] = "at the regressors' means"
        if exceptions:
            lines["Priors"] = f"where the regressors are zero, for {listing(exceptions)}"
        return lines

    @property
    def cautions(self) -> list[str]:
        """Random slopes whose origin has moved, and settings that have no effect."""
        spec, keys = self.spec, ("first_stage_variance", "first_stage_scale")
        tastes = spec.centring.tastes
        sizes = np.linalg.norm([spec.terms.factors.matrix @ tastes.shift, tastes.columns], axis=1)
        remedy = 'Set arbitrary_origins = "zero" for zero. To assume neither, add "1" to random.'
        distance = sizes[0] / sizes[1].clip(1e-300)
        return moved_origin_cautions(spec.terms.random_names, distance, remedy) + [
            f"[prior] {key} has no effect, because [model] has no instruments. Name some, or "
            "leave it out."
            for key in keys
            if self.spec.stage is None and getattr(self.spec.prior, key)
        ]

    def weights_at_means(self, data: ShareData) -> dict[str, dict[str, float]]:
        (market,) = places(data.markets[:1], self.spec.data.markets)
        basis = self.spec.centring.factors.basis[market]
        return weights_at_means(self.spec.terms.factors.names, unit_inverse(basis))

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[Any]]:
        if self.spec.stage:  # not in `bind`, so that a saved run with such an instrument opens
            identification.refuse_empty_instruments(self.spec.stage)
        positions = [self.spec.first_position(rng) for _ in range(chains)]
        sampler = PublishedSampler if method == "published" else HmcSampler
        return sampler.start(self.spec.target(), self.spec.report(), positions)

    def label(self, draws: Draws) -> xr.Dataset:
        return labelling.label(self.spec, draws)

    def warnings(self, stats: Draws) -> list[str]:
        if failed := stats["failed_inversions"][:, -1].sum():
            return [
                f"Shares could not be inverted {failed:,} times after warm-up. Those proposals "
                "were rejected, so the draws leave out where that happens. Look for extreme values "
                "in the random terms, raise nodes, or lower the prior's sd_log_variance (with "
                "centred_random = true)."
            ]
        return []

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

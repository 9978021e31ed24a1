"""The logit's consumers, under posterior draws or the prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxchoice.errors import InputError
from jaxchoice.models.crowds import Crowd, LogitCrowd, Units
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.logit import prediction
from jaxchoice.models.tastes.state import TastePrior
from jaxchoice.models.tastes.utility import Utility


@dataclass(frozen=True, eq=False)
class SetCrowd(LogitCrowd):
    """Consumers with latent sets."""

    subject: Int[np.ndarray, " unit"]
    attention: Float[np.ndarray, "subject alt"]  # in each one's own cluster

    def left_out(self, chosen: Int[np.ndarray, " unit"], whole_subjects: bool) -> Units:
        """Without its only choice of an alternative, a subject might not consider it at all.

        No draw has such a set, so plain weights would miss it. That membership is summed out.
        """
        if whole_subjects:
            raise InputError(
                "No draw has the sets that a subject might have without its choices. Use "
                'unit = "occasion", or hold subjects out.'
            )
        picks, spared = np.zeros((2, *self.attention.shape))
        taken = np.arange(self.attention.shape[1]) == chosen[:, None]
        np.add.at(picks, self.subject, taken)
        np.add.at(
            spared, self.subject, np.log1p(-np.where(taken, 0, self.probability.clip(0, 1 - 1e-16)))
        )
        own = self.subject, chosen
        with np.errstate(divide="ignore"):
            against = np.log1p(-self.attention[own]) - np.log(self.attention[own].clip(1e-300))
        unseen = np.where(picks[own] == 1, np.logaddexp(0, against - spared[own]), 0)
        return super().left_out(chosen, False) - unseen


def crowds(
    utility: Utility, prior: TastePrior, draws: xr.Dataset, lineups: list[Lineup], seed: int
) -> Iterator[list[Crowd]]:
    """A subject that the fit knows has its own tastes and set. Others' are simulated."""
    data, rng, random = lineups[0].data, np.random.default_rng(seed), utility.random
    column = prediction.columns(utility, draws, data)
    fitted, subject = data.subjects_in(utility.data), data.subject
    new, alts = fitted < 0, max(len(utility.data.alternatives), column.max() + 1)
    designs, source = [own.dense(utility.matrix_for) for own in lineups], column[lineups[0].source]
    traits = utility.linking.traits_of(data)[new]
    for draw in prediction.each_draw(utility, prior, draws, alts):
        tastes = np.tile(draw.beta, (fitted.size, 1))
        normal = tastes[new, :random] + rng.normal(size=(new.sum(), random)) @ draw.cholesky.T
        at = {"covariate": draw.trends.T}
        tastes[new, :random] = utility.linking.coefficients(normal, traits, at)
        tastes[~new, :random] = draw.coefficients[fitted[~new]]
        tastes = tastes[subject]
        named = utility.named_coefficients(tastes, np.asarray(draw.constants))
        utilities = [np.matvec(x, tastes) + draw.constants[source] for x in designs]
        pairs = zip(utilities, lineups, strict=True)
        if draw.inclusion is None or draw.weights is None or draw.attention is None:
            yield [LogitCrowd(values, own.available, named) for values, own in pairs]
            continue
        cluster = np.asarray(draw.cluster)[fitted]
        cluster[new] = rng.choice(len(draw.weights), new.sum(), p=draw.weights / draw.weights.sum())
        attention = np.asarray(draw.attention)[cluster]
        sets = rng.random(attention.shape) < np.where(
            new[:, None], attention, draw.inclusion[fitted]
        )
        sets, rest = sets[:, source][subject], (named, subject, attention[:, source])
        yield [
            SetCrowd(values, own.available & (sets | own.noticed), *rest) for values, own in pairs
        ]

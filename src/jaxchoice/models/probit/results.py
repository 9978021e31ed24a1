"""What a fit says about its segments."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr
from jaxtyping import Bool, Float

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.kinds import require
from jaxchoice.data.labels import place
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.errors import InputError
from jaxchoice.models.family_results import Criterion, FamilyResults
from jaxchoice.models.protocol import Problem
from jaxchoice.summaries.naming import intervals, pooled, symmetric

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Strong evidence on Jeffreys's scale, and the paper's rule.
ODDS_CUT_OFF = 20


@runtime_checkable
class Segmenting(Problem, Protocol):
    """A problem that puts each subject in one of a few segments."""

    @property
    def data(self) -> PickAnyData:
        """See `Problem`."""

    @property
    def prior_odds(self) -> float:
        """The prior odds that a segment includes a term."""

    def log_likelihoods(self, draws: xr.Dataset, seed: int) -> Float[np.ndarray, "draw subject"]:
        """The log probability of each subject's answers, under as many draws as are affordable."""

    def within_segments(self, draws: xr.Dataset) -> Float[np.ndarray, " row"]:
        """Each fitted row's probability of a yes, given only its subject's segment."""


@runtime_checkable
class Maximising(Protocol):
    """A segmenting problem that can be refitted by maximum likelihood."""

    def largest_log_likelihood(
        self, draws: xr.Dataset, kept: Bool[np.ndarray, "segment term"], seed: int
    ) -> float:
        """The maximum near these draws, when each segment has only its `kept` terms."""


@dataclass(frozen=True, eq=False)
class Segments:
    """Get one from `Fit.segments`. Segments are numbered from the largest."""

    _problem: Segmenting
    _posterior: xr.Dataset
    _detailed: xr.Dataset

    @property
    def _labels(self) -> pd.Index:
        return self._posterior.get_index("segment")

    def sizes(self) -> pd.DataFrame:
        """Each segment's share of the population: mean, sd and 95% interval."""
        sizes = pooled(self._posterior["size"]) if len(self._labels) > 1 else np.ones((1, 1))
        return intervals(sizes, self._labels)

    def _included(self) -> Bool[np.ndarray, "sample segment term"]:
        """A term that is left out at the regressors' means need not be zero at their origin."""
        beta = self._posterior["beta"]
        if "inclusion" not in self._posterior:
            return pooled(beta) != 0
        inclusion = self._posterior["inclusion"].rename(selectable_term="term")
        return pooled(inclusion.reindex(term=beta["term"], fill_value=1)) != 0

    def coefficients(self) -> pd.DataFrame:
        """Each segment's coefficients, and the evidence for each term.

        `odds_ratio` is the posterior odds of inclusion over the prior odds, and a term is
        `selected` if that is over 20. It is NaN for a term that is always included.
        """
        beta = self._posterior["beta"]
        index = pd.MultiIndex.from_product([self._labels, beta.get_index("term")])
        draws = pooled(beta).reshape(-1, len(index))
        table = intervals(draws, index).assign(inclusion=self._included().mean(0).ravel())
        selectable = self._posterior.coords.get("selectable_term", xr.DataArray([])).values
        odds = table["inclusion"] / (1 - table["inclusion"]) / self._problem.prior_odds
        odds = odds.where(index.get_level_values("term").isin(selectable))
        return table.assign(odds_ratio=odds, selected=~(odds <= ODDS_CUT_OFF))

    def likeliest_terms(self) -> pd.DataFrame:
        """The set of terms that each segment uses most often, as a row of flags. BIC counts these.

        Of two terms that can stand in for each other, neither may be `selected`, but one is here.
        """
        rows = []
        for included in self._included().swapaxes(0, 1):
            sets, visits = np.unique(included, axis=0, return_counts=True)
            # Among many terms, no set may come up twice. The most typical one then wins.
            distance = np.abs(sets - included.mean(0)).sum(1)
            rows.append(sets[np.lexsort((distance, -visits))[0]])
        return pd.DataFrame(rows, self._labels, self._posterior.get_index("term"))

    def membership(self) -> pd.DataFrame:
        """The probability that each subject is in each segment."""
        draws = pooled(self._detailed["membership"])
        shares = np.column_stack([(draws == label).mean(0) for label in self._labels])
        return pd.DataFrame(shares, self._problem.data.subjects.rename("subject"), self._labels)

    def _expected(self, counted: np.ndarray) -> pd.DataFrame:
        """How many of each item's counted rows are expected to be in each segment."""
        data = self._problem.data
        weights = self.membership().iloc[data.subject] * counted[:, None]
        totals = weights.groupby(data.alternative).sum()
        return totals.set_axis(data.alternatives.rename("alternative"))

    def choice_shares(self) -> pd.DataFrame:
        """How those who said yes to each item divide among the segments. Rows sum to one."""
        yeses = self._expected(self._problem.data.signs > 0)
        return yeses.div(yeses.sum(axis=1), axis=0)

    def choice_rates(self) -> pd.DataFrame:
        """The share of each segment's answers on each item that are yes."""
        signs = self._problem.data.signs
        return self._expected(signs > 0) / self._expected(signs != 0)

    def correlations(self, segment: int = 1) -> pd.DataFrame:
        """The posterior mean of the correlations between the items' errors in one segment."""
        if "corr" not in self._posterior:
            raise InputError('This model\'s items are independent. Set correlations = "full".')
        draws = self._posterior["corr"].isel(segment=place(segment, self._labels, "a segment"))
        items = self._problem.data.alternatives
        return pd.DataFrame(symmetric(pooled(draws).mean(0), len(items)), items, items)

    def correlation_map(self, segment: int = 1) -> pd.DataFrame:
        """Items as points in a plane, near each other where their errors are correlated.

        This is classical scaling of the distances √(2 - 2r).
        """
        matrix = self.correlations(segment)
        centring = np.eye(len(matrix)) - 1 / len(matrix)
        values, vectors = np.linalg.eigh(centring @ matrix.to_numpy() @ centring)
        points = (vectors * np.sqrt(values.clip(0)))[:, :-3:-1]
        points *= np.sign(points[np.abs(points).argmax(0), [0, 1]])
        return pd.DataFrame(points, matrix.index.rename("alternative"), ["first", "second"])

    def criteria(self, *, seed: int = 1) -> pd.Series:
        """DIC and BIC, from the likelihood of the answers alone. Smaller is better.

        DIC is the third of Celeux et al. (2006), which needs no labels. For BIC, the model with
        the `likeliest_terms` is refitted by maximum likelihood, from the posterior mean.
        """
        kept = self.likeliest_terms().to_numpy()
        with working_on():
            draws = self._problem.log_likelihoods(self._detailed, seed)
            if isinstance(self._problem, Maximising):
                best = self._problem.largest_log_likelihood(self._posterior, kept, seed)
            else:  # a user's own model, whose posterior mean has to stand in for the maximum
                mean = self._posterior.mean(["chain", "draw"], keepdims=True)
                best = self._problem.log_likelihoods(mean, seed).sum()
        deviance = -2 * draws.sum(1).mean()
        effective = deviance + 2 * (scipy.special.logsumexp(draws, 0) - np.log(len(draws))).sum()
        count = kept.sum() + len(kept) * (1 + self._posterior.sizes.get("pair", 0)) - 1
        values = {
            "dic": deviance + effective,
            "effective_parameters": effective,
            "bic": count * np.log(draws.shape[1]) - 2 * best,
            "parameters": count,
            "log_likelihood": best,
        }
        return pd.Series(values, dtype=float)

    def hit_rates(self, data: PickAnyData | None = None, *, seed: int = 1) -> pd.DataFrame:
        """How often the likelier answer was the one given, and Jaccard's index of the yeses.

        "in sample" predicts the fitted answers from the subject's segment, which those answers
        helped to find. "item left out" predicts each answer in `data` (default: the fit's) as
        `Fit.predict` does, from the subject's other answers.
        """
        fitted = self._problem.data
        data = fitted if data is None else require(PickAnyData, data)
        data.answered()
        with working_on():
            left_out = self._problem.predict(self._detailed, data, seed)["probability"].to_numpy()
        rows = {
            "in sample": hits(fitted, self._problem.within_segments(self._detailed)),
            "item left out": hits(data, left_out),
        }
        return pd.DataFrame(rows).T

    def in_sample(self) -> pd.DataFrame:
        """Each fitted row's probability of a yes, from its regressors and its subject's segment."""
        probability = self._problem.within_segments(self._detailed)
        return self._problem.data.keys().assign(probability=probability)

    def plot_coefficients(self) -> "Figure":
        """Each segment's coefficients, beside each term's probability of inclusion."""
        from jaxchoice.models.probit import plots

        return plots.coefficients(self.coefficients(), self.sizes()["mean"])

    def plot_choices(self) -> "Figure":
        """What each segment says yes to, and how sure the memberships are."""
        from jaxchoice.models.probit import plots

        return plots.choices(self.choice_rates(), self.choice_shares(), self.membership())

    def plot_correlations(self) -> "Figure":
        """Each segment's correlations, beside their map."""
        from jaxchoice.models.probit import plots

        return plots.correlations(
            {k: (self.correlations(k), self.correlation_map(k)) for k in self._labels}
        )


def hits(data: PickAnyData, probability: Float[np.ndarray, " row"]) -> pd.Series:
    """The hit rate and Jaccard's index, when a probability over a half predicts a yes."""
    answered = data.answered()
    said, predicted = data.signs[answered] > 0, probability[answered] > 0.5
    either = (said | predicted).sum()
    jaccard = (said & predicted).sum() / either if either else np.nan
    return pd.Series({"hit_rate": (said == predicted).mean(), "jaccard": jaccard})


class MixtureResults(FamilyResults[Segmenting]):
    """The results of `ProbitMixture`."""

    @property
    def segments(self) -> Segments:
        """A mixture's coefficients, memberships, correlations, criteria and their plots."""
        return Segments(self.problem, self.fit.posterior, self.draws)

    def figures(self) -> "dict[str, Figure]":
        segments, figures = self.segments, super().figures()
        if "membership" in self.fit.subject_draws:
            figures["coefficients"] = segments.plot_coefficients()
            figures["choices"] = segments.plot_choices()
            if "corr" in self.fit.posterior:
                figures["correlations"] = segments.plot_correlations()
        return figures

    def criteria(self, seed: int) -> dict[str, Criterion]:
        values = self.segments.criteria(seed=seed)
        own = {name: Criterion(values[name], lower_is_better=True) for name in ("dic", "bic")}
        return own | super().criteria(seed)

    def subject_log_likelihoods(self, seed: int) -> Float[np.ndarray, "draw subject"]:
        return self.problem.log_likelihoods(self.draws, seed)

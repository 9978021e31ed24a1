"""What a fit says about demand in markets."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.kinds import require
from jaxchoice.data.labels import place
from jaxchoice.data.share_cells import in_market
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp import checks
from jaxchoice.models.blp.checks import Integrating
from jaxchoice.models.blp.integration.nodes import FINER, LARGEST_MOVE
from jaxchoice.models.family_results import FamilyResults, Findings
from jaxchoice.models.random_coefficients import HeterogeneityResults
from jaxchoice.summaries.credible import IntervalKind, reporting
from jaxchoice.summaries.naming import intervals, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _one_market(table: pd.DataFrame, market: object) -> pd.DataFrame:
    """One market's rows of a table indexed by market, or the first's, keeping that level."""
    if "market" not in table.index.names:
        if market is not None:
            raise InputError("These data have no markets. Leave out `market`.")
        return table
    labels = table.index.unique("market")
    wanted = labels[0 if market is None else place(market, labels, "a market of these data")]
    return table.xs(wanted, level="market", drop_level=False)


class FactorResults(FamilyResults):
    """What a fit says about coefficients that move over time."""

    def factor_paths(
        self, *, interval: IntervalKind = "equal_tailed", probability: float = 0.95
    ) -> pd.DataFrame:
        """Each dynamic factor in each market and period: mean, sd and band (see `summary`)."""
        if "factor" not in self.fit.subject_draws:
            raise InputError("No factor of this model moves over time. Name some in `dynamic`.")
        draws = self.fit.subject_draws["factor"].rename(dynamic_term="term")
        draws = draws.transpose(..., "term", "period")
        dims = draws.dims[2:]
        index = pd.MultiIndex.from_product([draws[dim].values for dim in dims], names=dims)
        with reporting(interval, probability):
            return intervals(pooled(draws).reshape(-1, len(index)), index).dropna()

    def plot_factors(self, market: object = None) -> "Figure":
        """The dynamic factors' paths in one market (default: the first), with 95% bands."""
        from jaxchoice.models.blp import plots

        return plots.factors(_one_market(self.factor_paths(), market))

    def figures(self) -> "dict[str, Figure]":
        own = {"factors": self.plot_factors()} if "factor" in self.fit.subject_draws else {}
        return super().figures() | own


class ForecastResults(FamilyResults):
    """The figure of predicted shares."""

    def plot_forecast(self, data: ShareData | None = None, market: object = None) -> "Figure":
        """One market's largest products: their shares so far, and `predict`'s bands for `data`.

        Rows without product ids, or with ids that never recur, cannot be followed over time. So
        their predictions are drawn against their observed shares.
        """
        from jaxchoice.models.blp import plots

        fitted = require(ShareData, self.fit.data)
        new = in_market(fitted if data is None else require(ShareData, data), market)
        fleeting = len(fitted.products) == fitted.product.size and new.share is not None
        if fleeting or not (fitted.has_products and new.has_products):
            if new.share is None:
                raise InputError(
                    "These data have neither product ids to follow over time nor shares to compare "
                    "with, so there is nothing to plot. Read the forecasts from predict."
                )
            return plots.predicted_against_observed(self.fit.predict(new))
        history = in_market(fitted, new.markets[0] if new.has_markets else None)
        return plots.forecast(history.keys(), self.fit.predict(new))

    def figures(self) -> "dict[str, Figure]":
        return super().figures() | {"forecast": self.plot_forecast()}


class IntegrationResults(FamilyResults[Integrating]):
    """Whether a likelihood that is an average over nodes has enough of them."""

    def integration_error(self, nodes: int | None = None, *, seed: int = 1) -> pd.DataFrame:
        """How far each posterior mean would move with more nodes (default: eight times as many).

        `move` is in the parameter's units, and `move_in_sd` in posterior standard deviations.
        """
        with working_on():
            return checks.table(self.problem, self.fit.posterior, self.fit.summary(), nodes, seed)

    def check_after_sampling(self) -> Findings | None:
        if not self.problem.nodes:
            return None
        table = checks.table(self.problem, self.fit.posterior, self.fit.summary(), None, seed=1)
        return Findings({"integration": checks.headline(table)}, checks.verdicts(table))

    def passed_checks(self) -> list[str]:
        check = self.fit.record.get("integration")
        if not (check and check["largest_move_in_sd"] <= LARGEST_MOVE):
            return []
        return [
            f"Integration: with {check['nodes']:,} nodes in place of {check['nodes'] // FINER:,}, "
            f"no mean would move by more than about {check['largest_move_in_sd']:.2f} sd."
        ]


class BLPResults(IntegrationResults, ForecastResults, FactorResults, HeterogeneityResults):
    """The results of `BLP`."""

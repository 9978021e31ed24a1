"""A fit's figures. Matplotlib is loaded only once one is asked for."""

import contextlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import require
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.results import demand
from jaxchoice.results.decisions import Decisions
from jaxchoice.results.families import FamilyResults
from jaxchoice.results.markets import FEWEST_DRAWS
from jaxchoice.summaries.naming import flatten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 10
# With more products than this in a period, the report's elasticities take fewer draws.
WIDE = 40


class Figures(FamilyResults, Decisions):
    """Each plot is a matplotlib `Figure`."""

    def plot_trace(self, parameters: str | Iterable[str] | None = None) -> "Figure":
        """Trace plots of the named parameters. The default is the ten that mix slowest."""
        from jaxchoice.summaries import plots

        table = self.summary(parameters)
        if parameters is None:
            table = table[table.index.isin(table["ess_bulk"].sort_values().index[:MOST_TRACES])]
        names, draws = flatten(self.posterior)
        return plots.trace(list(table.index), draws[np.isin(names, table.index)], table)

    def plot_consideration(self) -> "Figure":
        """Attention, inclusion probabilities, co-clustering and the number of clusters."""
        from jaxchoice.results import consideration_plots

        return consideration_plots.consideration(self.consideration)

    def plot_importance(self) -> "Figure":
        """The probability that each aspect is drawn first, on average and for each subject."""
        from jaxchoice.results import conjoint_plots

        own, titles = self.subject_importance(), ("Drawn first", "Who seeks what")
        return conjoint_plots.levels(self.summary("importance"), own, *titles)

    def plot_screens(self) -> "Figure":
        """The share who screen out each level, and who they are."""
        from jaxchoice.results import conjoint_plots

        own, titles = self.subject_screens(), ("Share who screen", "Who screens what")
        return conjoint_plots.levels(self.summary("screened"), own, *titles)

    def plot_considered(self) -> "Figure":
        """How much of each fitted task passes its subject's screens."""
        from jaxchoice.results import conjoint_plots

        passes = self.considered()["considered"].to_numpy()
        return conjoint_plots.considered(require(ChoiceData, self.data), passes)

    def plot_factors(self, market: object = None) -> "Figure":
        """The dynamic factors' paths in one market (default: the first), with 95% bands."""
        from jaxchoice.results import demand_plots

        return demand_plots.factors(demand.one_market(self.factor_paths(), market))

    def plot_heterogeneity(self) -> "Figure":
        """The random coefficients' standard deviations and correlations."""
        from jaxchoice.summaries import plots

        matrix = self.correlations()
        return plots.heterogeneity(self.summary("sd").set_axis(matrix.index), matrix)

    def plot_elasticities(
        self, variable: str, *, market: object = None, period: object = None, **settings: Any
    ) -> "Figure":
        """Own and cross elasticities. For shares, by default the first market's last period."""
        from jaxchoice.results import demand_plots

        if market is None and isinstance(self.data, ShareData) and self.data.has_markets:
            market = self.data.markets[0]
        table = self.elasticities(variable, market=market, period=period, **settings)
        return demand_plots.elasticities(table, variable)

    def plot_forecast(self, data: ShareData | None = None, market: object = None) -> "Figure":
        """One market's largest products: their shares so far, and `predict`'s bands for `data`.

        Rows without product ids, or with ids that never recur, cannot be followed over time. So
        their predictions are drawn against their observed shares.
        """
        from jaxchoice.results import demand_plots

        fitted = require(ShareData, self.data)
        new = demand.in_market(fitted if data is None else require(ShareData, data), market)
        fleeting = len(fitted.products) == fitted.product.size and new.share is not None
        if fleeting or not (fitted.has_products and new.has_products):
            if new.share is None:
                raise InputError(
                    "These data have neither product ids to follow over time nor shares to compare "
                    "with, so there is nothing to plot. Read the forecasts from predict."
                )
            return demand_plots.predicted_against_observed(self.predict(new))
        history = demand.in_market(fitted, new.markets[0] if new.has_markets else None)
        return demand_plots.forecast(history.keys(), self.predict(new))

    def figures(self) -> dict[str, "Figure"]:
        """Every standard figure that this fit has the draws for, by name."""
        figures = {"trace": self.plot_trace()}
        if "inclusion" in self.subject_draws:
            figures["consideration"] = self.plot_consideration()
        if "importance" in self.posterior:
            figures["importance"] = self.plot_importance()
        if "screens" in self.subject_draws:
            figures["screens"] = self.plot_screens()
            figures["considered"] = self.plot_considered()
        if "sd" in self.posterior:
            figures["heterogeneity"] = self.plot_heterogeneity()
        if "factor" in self.subject_draws:
            figures["factors"] = self.plot_factors()
        if "membership" in self.subject_draws:
            figures["coefficients"] = self.segments.plot_coefficients()
            figures["choices"] = self.segments.plot_choices()
            if "corr" in self.posterior:
                figures["correlations"] = self.segments.plot_correlations()
        if "outcome_cluster" in self.subject_draws:
            figures["coefficients"] = self.clusters.plot_coefficients()
            if self.clusters.sides:
                figures["clusters"] = self.clusters.plot()
        if isinstance(self.data, ShareData):
            figures["forecast"] = self.plot_forecast()
        if "price" in self.data.attributes and isinstance(self.data, ShareData | ChoiceData):
            wide = isinstance(self.data, ShareData) and np.bincount(self.data.cell).max() > WIDE
            draws = FEWEST_DRAWS if wide else 200
            # Not every model has a slope in it.
            with contextlib.suppress(InputError):
                figures["elasticities"] = self.plot_elasticities("price", draws=draws)
        return figures

"""The results that only a BLP fit has: factors' paths, forecasts and the integration check."""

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
    """The results of a `BLP` fit for dynamic factors: mean coefficients that move over time.

    Examples:
        ```python
        model = jc.BLP("brand + price", random="price", dynamic="price", nodes=16)
        data = model.simulate(periods=20, brands=3).data
        fit = jc.sample(model, data)
        ```
    """

    def factor_paths(
        self, *, interval: IntervalKind = "equal_tailed", probability: float = 0.95
    ) -> pd.DataFrame:
        """The posterior of each dynamic factor in each market and period.

        Args:
            interval: "equal_tailed", or "hdi" for highest-density intervals.
            probability: The posterior probability that each interval holds.

        Returns:
            A table with a row for each market (if the data have markets), dynamic term and period.
            Its columns are `mean`, `sd` and the interval's ends, which are `q2.5` and `q97.5` by
            default. A term that a market lacks has no rows there.

        Raises:
            InputError: If the model has no dynamic term.

        Examples:
            ```python
            fit.factor_paths(probability=0.9)
            ```
        """
        if "factor" not in self.fit.subject_draws:
            raise InputError("No factor of this model moves over time. Name some in `dynamic`.")
        draws = self.fit.subject_draws["factor"].rename(dynamic_term="term")
        draws = draws.transpose(..., "term", "period")
        dims = draws.dims[2:]
        index = pd.MultiIndex.from_product([draws[dim].values for dim in dims], names=dims)
        with reporting(interval, probability):
            return intervals(pooled(draws).reshape(-1, len(index)), index).dropna()

    def plot_factors(self, market: object = None) -> "Figure":
        """Plot the dynamic factors' paths in one market, with 95% bands.

        Args:
            market: The market's label. The default is the first market.

        Returns:
            A Matplotlib figure with a panel for each dynamic term, up to 40.

        Examples:
            ```python
            figure = fit.plot_factors()
            ```
        """
        from jaxchoice.models.blp import plots

        return plots.factors(_one_market(self.factor_paths(), market))

    def figures(self) -> "dict[str, Figure]":
        factor_figures = (
            {"factors": self.plot_factors()} if "factor" in self.fit.subject_draws else {}
        )
        return super().figures() | factor_figures


class ForecastResults(FamilyResults):
    """The plot of a `BLP` fit's predicted shares.

    Examples:
        ```python
        model = jc.BLP("brand + price", random="price", dynamic="price", nodes=16)
        data = model.simulate(periods=20, brands=3).data
        fit = jc.sample(model, data)
        ```
    """

    def plot_forecast(self, data: ShareData | None = None, market: object = None) -> "Figure":
        """Plot one market's observed shares over time, with the 95% bands of `Fit.predict`.

        Products cannot be followed over time if they have no ids, or if no id recurs. The plot then
        shows predicted shares against observed ones instead.

        Args:
            data: The rows to predict, in fitted or later periods. The default is the fitted data.
            market: The market's label. The default is the first market.

        Returns:
            A Matplotlib figure with a panel for each of the nine largest products, or one panel of
            predicted against observed shares.

        Examples:
            ```python
            figure = fit.plot_forecast(data)
            ```
        """
        from jaxchoice.models.blp import plots

        fitted = require(ShareData, self.fit.data)
        new = in_market(fitted if data is None else require(ShareData, data), market)
        ids_never_recur = len(fitted.products) == fitted.product.size and new.share is not None
        if ids_never_recur or not (fitted.has_products and new.has_products):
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
    """The check that a `BLP` fit integrated its shares over enough nodes.

    Examples:
        ```python
        model = jc.BLP("brand + price", random="price", dynamic="price", nodes=16)
        data = model.simulate(periods=20, brands=3).data
        fit = jc.sample(model, data)
        ```
    """

    def integration_error(self, nodes: int | None = None, *, seed: int = 1) -> pd.DataFrame:
        """Estimate how far each posterior mean would move in a fit with more nodes.

        The estimate is a linear approximation, and needs no second fit. Sampling ends with this
        check, and warns if any mean would move by over half a posterior standard deviation.

        Args:
            nodes: The larger number of nodes. The default is eight times the fit's.
            seed: The seed for scrambling those nodes.

        Returns:
            A table with a row for each parameter. Its columns are the fit's `mean` and `sd`, the
            `move` in the parameter's units, and `move_in_sd` in posterior standard deviations.

        Raises:
            InputError: If the model has no random terms, or `nodes` is no more than the fit's or is
                over a million.

        Examples:
            ```python
            fit.integration_error()["move_in_sd"].abs().max()
            ```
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

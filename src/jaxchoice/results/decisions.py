"""The questions of economics that every fit takes."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, PredictionWarning, suggestion
from jaxchoice.models.lineup import alternatives_of
from jaxchoice.models.protocol import Question
from jaxchoice.results import checks, economics, money, surplus
from jaxchoice.results.markets import Market, markets
from jaxchoice.results.run import Run
from jaxchoice.results.scenario import Scenario
from jaxchoice.summaries.credible import CredibleInterval, reporting

SETTINGS = [*Question.model_fields, *CredibleInterval.model_fields, "data"]


def _refuse_unknown(settings: dict[str, Any], known: list[str]) -> None:
    for key in settings:
        if key not in known:
            raise InputError(f"There is no setting '{key}'. {suggestion(key, known)}")


class Decisions(Run):
    """Each answer has posterior means and credible intervals, and each method takes these settings.

    Settings:
        data: The occasions or cases to ask about. The default is the fitted ones. For shares,
            fitted markets and periods whose products have other prices or attributes.
        market, period: For shares, a label or a list. The default is each market's last period.
        shocks: For shares, "realised", which reproduce the observed shares; "averaged" over their
            law; or "drawn" from it.
        logged: Whether the variable's column already holds a log.
        draws: The most posterior draws to use.
        seed: Decides all that is simulated.
        interval, probability: As in `summary`. The default is the equal-tailed 95% interval.
    """

    def _ask(
        self, answer: Callable[..., pd.DataFrame], settings: dict[str, Any], *more: Any
    ) -> pd.DataFrame:
        data: Data | None = settings.pop("data", None)
        given = {key: value for key, value in settings.items() if value is not None}
        _refuse_unknown(given, SETTINGS)
        wanted = CredibleInterval(
            **{k: given.pop(k) for k in CredibleInterval.model_fields if k in given}
        )
        question = Question(**given)
        with working_on(), reporting(wanted.interval, wanted.probability):
            each: list[Market] = markets(self._problem, self._complete_draws(), question, data)
            if any(isinstance(own, Scenario) and own.names_alternatives for own in more):
                self._refuse_numbered_rows(each)
            return pd.concat([market.indexed(answer(market, *more)) for market in each])

    def _refuse_numbered_rows(self, each: list[Market]) -> None:
        if isinstance(self.data, ShareData) and not self.data.has_products and len(each) > 1:
            raise InputError(
                "These data have no product ids, so a row's number means another product in each "
                "market and period. Name one `market` and one `period`, or change all the products."
            )

    def _scenario(self, settings: dict[str, Any]) -> Scenario:
        """Take a scenario's keys out of the settings."""
        _refuse_unknown(settings, [*Scenario.model_fields, *SETTINGS])
        changes = Scenario(**{k: settings.pop(k) for k in Scenario.model_fields if k in settings})
        data = settings.get("data")
        labels = alternatives_of(data if isinstance(data, Data) else self.data)
        changes.check(
            labels if len(labels) else alternatives_of(self.data), self.data.attributes.columns
        )
        for doubt in changes.doubts(getattr(self._problem, "only_instruments", [])):
            warnings.warn(doubt, PredictionWarning, stacklevel=3)
        return changes

    def counterfactual(self, **settings: Any) -> pd.DataFrame:
        """Shares `before` and after some changes, and the `change` itself.

        Args:
            set, scale, shift: By column, one value for all alternatives or a dict by alternative,
                as in scale={"price": {"nabisco": 1.1}}. They apply in that order.
            remove: An alternative, or a list of them.
            add: For each new label, the alternative that it is like until its attributes change.
            noticed: A new alternative is in the latent sets that hold the "alike" one, or is
                noticed "by_all".
        """
        changes = self._scenario(settings)
        return self._ask(economics.counterfactual, settings, changes)

    def elasticities(self, variable: str, **settings: Any) -> pd.DataFrame:
        """The elasticity of each share in the variable of the alternative that `changes`.

        The variable is a column that the utility uses in whatever way. A chooser's trait changes
        for "(all)" alternatives at once. Given any of `counterfactual`'s changes, such as
        scale={"price": 1.5}, the elasticities are those after the changes.
        """
        changes = self._scenario(settings)
        return self._ask(economics.elasticities, settings, variable, changes)

    def diversion(
        self, variable: str | None = None, *, remove: str | int | None = None, **settings: Any
    ) -> pd.DataFrame:
        """Where an alternative's lost sales go, as its variable moves a little or it is removed.

        Any of `counterfactual`'s other changes, such as scale={"price": 1.5}, are made first.
        """
        if (variable is None) == (remove is None):
            raise InputError(
                'Give either a variable, such as "price", or an alternative to remove.'
            )
        if remove is None:
            changes = self._scenario(settings)
            return self._ask(economics.marginal_diversion, settings, variable, changes)
        settings["remove"] = remove
        changes = self._scenario(settings)
        return self._ask(economics.removal_diversion, settings, changes)

    def willingness_to_pay(self, price: str = "price", **settings: Any) -> pd.DataFrame:
        """Willingness to pay for one unit of each term, as a median and quartiles over consumers.

        It is the term's marginal utility over that of money. An intercept, or a term that is also
        in an interaction, is valued where the other regressors are at their means.
        """
        return self._ask(money.willingness_to_pay, settings, price)

    def surplus(self, price: str = "price", **settings: Any) -> pd.DataFrame:
        """The change in consumer surplus on one occasion, from `counterfactual`'s changes.

        A change in price costs the area under demand along its path, and a removal the area under
        the whole demand curve. So the price may enter utility in any way.
        """
        changes = self._scenario(settings)
        return self._ask(surplus.surplus, settings, price, changes)

    def predictive_check(self, *, draws: int = 200, seed: int = 1) -> checks.Check:
        """Statistics of the data, beside their law in data simulated from the posterior."""
        return checks.check(self._problem, self._complete_draws(), draws, seed, "Posterior")

"""From the keywords of a post-estimation method to its table, in each market that they name."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, PredictionWarning, suggestion
from jaxchoice.models.choice_sets import alternatives_of
from jaxchoice.models.protocol import Instrumenting, PostEstimation, Problem
from jaxchoice.results.economics.scenario import Scenario
from jaxchoice.results.economics.situations import Market, markets
from jaxchoice.summaries.credible import CredibleInterval, reporting

SETTINGS = [*PostEstimation.model_fields, *CredibleInterval.model_fields, "data"]


def _refuse_unknown(settings: dict[str, Any], known: list[str]) -> None:
    for key in settings:
        if key not in known:
            raise InputError(f"There is no setting '{key}'. {suggestion(key, known)}")


def answered(
    problem: Problem,
    draws: xr.Dataset,
    answer: Callable[..., pd.DataFrame],
    settings: dict[str, Any],
    *more: Any,
) -> pd.DataFrame:
    """The tables that `answer(market, *more)` gives, one under another."""
    data: Data | None = settings.pop("data", None)
    given = {key: value for key, value in settings.items() if value is not None}
    _refuse_unknown(given, SETTINGS)
    wanted = CredibleInterval(
        **{k: given.pop(k) for k in CredibleInterval.model_fields if k in given}
    )
    request = PostEstimation(**given)
    with working_on(), reporting(wanted.interval, wanted.probability):
        each: list[Market] = markets(problem, draws, request, data)
        if any(isinstance(own, Scenario) and own.names_alternatives for own in more):
            _refuse_numbered_rows(problem.data, each)
        return pd.concat([market.indexed(answer(market, *more)) for market in each])


def _refuse_numbered_rows(fitted: Data, each: list[Market]) -> None:
    if isinstance(fitted, ShareData) and not fitted.has_products and len(each) > 1:
        raise InputError(
            "These data have no product ids, so a row's number means another product in each "
            "market and period. Name one `market` and one `period`, or change all the products."
        )


def scenario_from(problem: Problem, settings: dict[str, Any]) -> Scenario:
    """Take a scenario's keys out of the settings."""
    _refuse_unknown(settings, [*Scenario.model_fields, *SETTINGS])
    changes = Scenario(**{k: settings.pop(k) for k in Scenario.model_fields if k in settings})
    data = settings.get("data")
    labels = alternatives_of(data if isinstance(data, Data) else problem.data)
    changes.check(
        labels if len(labels) else alternatives_of(problem.data), problem.data.attributes.columns
    )
    instruments = problem.only_instruments if isinstance(problem, Instrumenting) else []
    for doubt in changes.doubts(instruments):
        warnings.warn(doubt, PredictionWarning, stacklevel=3)
    return changes

import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import periods
from jaxchoice.models.blp.new_data import horizons

DAYS = pd.to_datetime(["2019-12-02", "2019-12-09", "2019-12-30", "2020-01-06", "2020-01-13"])
ISO = list(DAYS.strftime("%Y-%m-%d"))


def shares(labels, **settings):
    table = {"t": labels, "p": ["a"] * len(labels), "s": [(k + 1) / 10 for k in range(len(labels))]}
    table = pd.DataFrame(table)[::-1]
    return jc.ShareData.from_long(table, period="t", product="p", share="s", **settings)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.date,
        pd.Categorical(DAYS.strftime("%d/%m/%Y")),
        [*ISO[:2], "30/12/2019", "6 Jan 2020", "January 13th, 2020"],
        *map(
            DAYS.strftime,
            [
                *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"),
                *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a %d %B %Y", "%d%b%Y"),
                *("%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM"),
            ],
        ),
    ],
    ids=lambda labels: str(labels[-1]),
)
def test_dates_are_ordered_by_time_and_skipped_weeks_count(labels):
    data = shares(labels)
    assert data.periods.tolist() == ISO
    assert data.share.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert data.in_time_order
    assert periods.elapsed(data.periods).tolist() == [1, 3, 1, 1, 1]


@pytest.mark.parametrize(
    ("labels", "expected", "gaps"),
    [
        (["Nov 2019", "December 2019", "Feb-20"], ["2019-11", "2019-12", "2020-02"], [1, 2]),
        (["11/2019", "12/2019", "1/2020"], ["2019-11", "2019-12", "2020-01"], [1, 1]),
        (["2019m9", "2019m10", "2020m1"], ["2019-09", "2019-10", "2020-01"], [1, 3]),
        (["Q3 2019", "2019-Q4", "Q2 2020"], ["2019Q3", "2019Q4", "2020Q2"], [1, 2]),
        (["W9 2019", "W10 2019", "W1 2020"], ["2019-W09", "2019-W10", "2020-W01"], [1, 1]),
        (["2020-01-31", "2020-02-29", "2020-04-30"], None, [1, 2]),
        (["2020-01-03", "2020-01-20", "2020-03-01"], None, [1, 1]),
        (["1001-3", "1001-10", "1002-1"], None, [1, 1]),
        (["2020-01-01", "2020-01-01 09:30:00", "2020-01-01 14:00:00"], None, [1, 1]),
    ],
)
def test_months_quarters_and_irregular_dates(labels, expected, gaps):
    data = shares(labels)
    assert data.periods.tolist() == (expected or labels)
    assert data.share.tolist() == [0.1, 0.2, 0.3]
    assert data.in_time_order
    assert periods.elapsed(data.periods)[:-1].tolist() == gaps


def test_ambiguous_and_impossible_dates_name_the_setting():
    labels = ["03/04/2020", "04/03/2020"]
    with pytest.raises(jc.InputError, match=r'2020-04-03 or 2020-03-04. Set dates = "day_first"'):
        shares(labels)
    assert shares(labels, dates="day_first").share.tolist() == [0.2, 0.1]
    assert shares(labels, dates="month_first").share.tolist() == [0.1, 0.2]
    assert not shares(labels, dates="none").in_time_order
    with pytest.raises(jc.InputError, match="'31/02/2020' in row 2 is not one like the rest"):
        shares(["13/01/2020", "14/01/2020", "31/02/2020"])
    with pytest.raises(jc.InputError, match="Did you mean 'day_first'"):
        shares(labels, dates="dayfirst")


@pytest.mark.parametrize("trips", [["30/12/2019", "06/01/2020"], ["March", "April"]])
def test_the_last_occasion_is_the_latest(trips):
    table = {"who": [1, 1], "trip": trips, "pick": ["a", "b"], "x.a": [1, 2], "x.b": [3, 4]}
    data = jc.ChoiceData.from_wide(table, subject="who", occasion="trip", choice="pick")
    assert data.split_last()[1].attributes["x"].tolist() == [2, 4]


def test_forecasts_count_periods_on_the_fitted_clock():
    assert horizons(pd.Index(ISO), shares([ISO[0], "2020-02-03"])).tolist() == [0, 3]
    months = pd.Index(["2020-01-01", "2020-02-01", "2020-03-01"])
    assert horizons(months, shares(["2020-05-01"])).tolist() == [2]
    with pytest.raises(jc.InputError, match="does not follow on"):
        horizons(months, shares(["2020-03-09"]))

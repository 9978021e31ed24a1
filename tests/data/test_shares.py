import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive, periods

KEYS = {"market": "city", "period": "week", "product": "item"}


@pytest.fixture
def table():
    table = pd.MultiIndex.from_product(
        [["north", "south"], [9, 10, 12], ["NA", "007"]], names=list(KEYS.values())
    ).to_frame(index=False)
    return table.assign(share=np.arange(1, 13) / 100, price=np.arange(12.0))


def read(table, **keys):
    return jc.ShareData.from_long(table, **KEYS, **keys or {"share": "share"})


def test_row_order_and_sales_change_nothing(table):
    expected = read(table).to_long()
    assert list(expected["period"][:6]) == [9, 9, 10, 10, 12, 12]
    pd.testing.assert_frame_equal(read(table.sample(frac=1, random_state=0)).to_long(), expected)
    sold = table.assign(sold=200 * table["share"], people=200)
    for size in ("people", 200):
        np.testing.assert_allclose(read(sold, sales="sold", size=size).share, expected["share"])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (0, "zero for market south, period 10, product NA .*8.*zeros"),
        (-0.1, "negative or infinite for market south, period 10, product NA"),
        (np.nan, "missing.* market south, period 10, product NA"),
        (0.9, "sum to 1 in market south, period 10 .*products 007.*NA.*outside good"),
        (35, "sum to 35.1 in market south, period 10 .*per cent"),
    ],
)
def test_impossible_shares_are_named(table, value, message):
    table.loc[8, "share"] = value
    with pytest.raises(jc.InputError, match=message):
        read(table)


def test_repeated_rows_are_named(table):
    with pytest.raises(jc.InputError, match="one row for market south, period 10, product NA"):
        read(pd.concat([table, table[8:9]], ignore_index=True))
    with pytest.raises(jc.InputError, match="name `market`"):
        jc.ShareData.from_long(table, period="week", product="item", share="share")


@pytest.mark.parametrize(("column", "slip"), [("city", "South"), ("item", "NA.")])
def test_a_mistyped_label_is_not_a_new_market_or_product(table, column, slip):
    table.loc[8, column] = slip
    with pytest.raises(jc.InputError, match=f"'{column}' has '{slip}' in row 8"):
        read(table)


def test_zeros_are_dropped_or_replaced_on_request(table):
    table.loc[8, "share"] = 0
    dropped, floored = (read(table, share="share", zeros=zeros) for zeros in ("drop", 1e-6))
    assert list(dropped.attributes.index.sort_values()) == [*range(8), 9, 10, 11]
    assert floored.share[floored.attributes.index == 8] == 1e-6
    assert dropped.describe()["Zero shares"] == floored.describe()["Zero shares"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"share": "share", "sales": "price", "size": 100}, "either share, or both"),
        ({"sales": "price"}, "either share, or both"),
        ({"sales": "share", "size": "price"}, "differs from that of the period's other"),
        ({"share": "share", "zeros": "floor"}, "zeros cannot be 'floor'"),
        ({"share": "shar"}, "'share'"),
        ({"share": "item"}, "item"),
    ],
)
def test_bad_keys(table, keys, message):
    with pytest.raises(jc.InputError, match=message):
        read(table, **keys)


def test_holding_out_the_last_periods(table):
    training, held_out = read(table).split_last(2)
    assert (list(training.periods), list(held_out.periods)) == ([9], [10, 12])


def test_the_archive_keeps_everything(table):
    data = read(table)
    again = archive.from_dataset(archive.to_dataset(data))
    pd.testing.assert_frame_equal(again.to_long(), data.to_long())
    assert again.describe() == data.describe()


@pytest.mark.parametrize(
    ("labels", "gaps"),
    [([9, 10, 12], [1, 2, 1]), ([2000, 2005, 2015], [1, 2, 1]), ([202012, 202101], [1, 1])],
)
def test_skipped_periods_count_as_time(labels, gaps):
    assert list(periods.elapsed(pd.Index(labels))) == gaps


def test_only_unambiguous_labels_are_taken_to_sort_by_time():
    for labels in (["week 9", "week 10"], ["2019-12-30", "2020-01-06"], [1, 2]):
        assert periods.sorts_by_time(pd.Index(labels))
    for labels in (["03/04/2020", "04/03/2020"], ["Q4 2019", "Q1 2020"], ["March", "April"]):
        assert not periods.sorts_by_time(pd.Index(labels))

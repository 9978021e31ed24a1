from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive, periods
from jaxchoice.data.kinds import with_only
from jaxchoice.workflow.sources import source_for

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


@pytest.fixture
def whole(table):
    """Three products, whose shares sum to one in each period."""
    third = table[::2].assign(item="own", share=0.3)
    table = pd.concat([table, third], ignore_index=True).rename(columns={"share": "sold"})
    return table.assign(
        share=table["sold"] / table.groupby(["city", "week"])["sold"].transform("sum")
    )


def test_the_refusal_of_full_markets_offers_a_base(whole):
    with pytest.raises(jc.InputError, match=r'no outside good.* base = "007"'):
        read(whole)


def test_a_base_product_keeps_its_rows_however_the_shares_are_given(whole):
    data = read(whole, share="share", base="own")
    assert (data.base, data.has_outside_good) == ("own", False)
    assert list(data.is_base) == list(data.keys()["product"] == "own") == [False, False, True] * 6
    assert data.describe()["Outside good"] == "none; the base product is own"
    np.testing.assert_allclose(data.share[:3], np.array([2, 1, 30]) / 33)
    np.testing.assert_allclose(read(whole, sales="sold", base="own").share, data.share)
    rounded = read(whole.round(2), share="share", base="own")
    np.testing.assert_allclose(np.bincount(rounded.cell, rounded.share), 1, rtol=1e-14)
    assert not read(whole, share="sold").is_base.any()


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda t: t.assign(share=100 * t["share"]), {}, "sum to 100 .*per cent"),
        (lambda t: t.assign(share=0.98 * t["share"]), {}, "sum to 0.98 .*leave `base` out"),
        (lambda t: t.assign(share=3 * t["share"]), {}, "sum to 3 .*as `sales`"),
        (lambda t: t, {"base": "owm"}, "'owm' is not a product.*'own'"),
        (lambda t: t, {"product": None}, "name the `product` column"),
        (lambda t: t[:-1], {"share": None, "sales": "sold"}, "'own' has no row.*south, period 12"),
        (lambda t: t[:-1], {"share": None}, "'own' has no row"),
        (lambda t: t[2:], {"share": None, "sales": "sold"}, "Only the base.*north, period 9"),
        (
            lambda t: t.assign(sold=t["sold"] * (t.index != 17)),
            {"share": None, "sales": "sold", "zeros": "drop"},
            "'own' has no row, or no sales, in market south, period 12",
        ),
        (
            lambda t: t.assign(sold=t["sold"] * (t["week"] != 10)),
            {"share": None, "sales": "sold", "zeros": 1e-6},
            "Nothing was sold in market north, period 10",
        ),
    ],
)
def test_what_a_base_product_refuses(whole, change, keys, message):
    with pytest.raises(jc.InputError, match=message):
        jc.ShareData.from_long(change(whole), **KEYS | {"share": "share", "base": "own"} | keys)


def test_selections_keep_the_base_and_shares_that_sum_to_one(whole):
    data = read(whole, share="share", base="own")
    for part in (*data.split_last(), with_only(data, ["price"])):
        assert part.base == "own"
    assert (data.split_last()[1].share == data.share[data.period == 2]).all()
    np.testing.assert_allclose(data.take(data.product > 0).share[:2], np.array([1, 30]) / 31)
    with pytest.raises(jc.InputError, match="'own' has no row"):
        data.take(~data.is_base)


def test_rows_without_products_are_numbered_in_the_tables_order(table):
    data = jc.ShareData.from_long(table[:0:-1], market="city", period="week", share="share")
    assert list(data.keys()["product"][:5]) == [1, 1, 2, 1, 2]
    assert list(data.share[:5]) == [0.02, 0.04, 0.03, 0.06, 0.05]
    assert "numbered" in data.describe()["Products"]
    assert not data.split_last()[0].has_products
    with pytest.raises(jc.InputError, match="no column 'product'"):
        jc.BLP("product + price").bind(data)


@pytest.mark.parametrize("typed", ["NORTH", "north."])
def test_without_products_a_mistyped_market_is_not_another_market(table, typed):
    table.loc[0, "city"] = typed
    with pytest.raises(jc.InputError, match="Spell them alike"):
        jc.ShareData.from_long(table, market="city", period="week", share="share")


def test_without_products_a_copied_row_gets_a_caution(table):
    keys = {"market": "city", "period": "week", "share": "share"}
    table = table.drop(columns="item").assign(tags=[["new"]] * len(table))
    assert jc.ShareData.from_long(table, **keys).cautions == []
    copied = pd.concat([table, table[3:4]], ignore_index=True)
    (caution,) = jc.ShareData.from_long(copied, **keys).cautions
    assert "repeated exactly in row 12" in caution


@pytest.mark.parametrize(
    "keys", [{"share": "share", "base": "007"}, {"share": "sold", "product": None}]
)
def test_a_base_and_numbered_rows_survive_the_archive_and_a_file(whole, keys, tmp_path):
    data = jc.ShareData.from_long(whole, **KEYS | keys)
    data.to_long().to_csv(tmp_path / "shares.csv", index=False)
    from_file = source_for(data, str(tmp_path / "shares.csv")).read()
    for again in (archive.from_dataset(archive.to_dataset(data)), from_file):
        assert (again.base, again.has_products) == (data.base, data.has_products)
        pd.testing.assert_frame_equal(again.keys(), data.keys())


def test_saved_shares_keep_their_fingerprint():
    fit = jc.load(Path(__file__).parents[1] / "saved/format_2/blp")
    assert archive.fingerprint(archive.to_dataset(fit.data)) == fit.record["data_fingerprint"]

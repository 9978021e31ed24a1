import numpy as np
import pytest

import jaxchoice as jc


@pytest.mark.standard
def test_orange_juice_is_in_ounces_with_each_rows_own_price():
    table = jc.datasets.orange_juice()
    ounces = table["brand"].str.rpartition("_")[2].astype(int)
    assert (table["sales"] % ounces == 0).all()
    # The first store's first week, as R prints it.
    first = table.iloc[:11].set_index("brand")
    assert first.loc["tropicana_premium_64", "sales"] == 8256
    prices = first.loc[["tropicana_premium_64", "tropicana_64", "dominicks_128"], "price"]
    np.testing.assert_allclose(prices, [0.0605, 0.0295, 0.039], atol=5e-5)
    data = jc.ShareData.from_long(
        table, market="store", period="week", product="brand", sales="sales", size="size"
    )
    assert (len(data.markets), len(data.periods), len(data.products)) == (83, 121, 11)
    assert (table.groupby("store")["size"].nunique() == 1).all()
    assert data.describe()["Outside good"].startswith("0.5 to")


def test_automobiles():
    table = jc.datasets.automobiles()
    data = jc.ShareData.from_long(table, period="year", product="car", share="share")
    assert (len(data.periods), len(data.products)) == (20, 2217)
    # The first instrument counts the firm's other cars.
    assert (table["z0"] == table.groupby(["year", "firm"])["car"].transform("size") - 1).all()

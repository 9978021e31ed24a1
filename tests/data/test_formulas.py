import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data.formula import Formula


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "t": np.repeat(range(8), 3),
            "j": list("abc") * 8,
            "y": [1, 0, 0] * 8,
            "price": rng.uniform(1, 2, 24),
            "prix d'été": rng.uniform(1, 2, 24),
            "size.ml": rng.choice([250, 1000], 24),
            "brand": rng.choice(["NA", "sony", "x[1]"], 24),
            "income": np.repeat(rng.normal(size=8), 3),
        }
    )


def read(table, **more):
    return jc.ChoiceData.from_long(table, occasion="t", alternative="j", chosen="y", **more)


def design(text, table, **more):
    found = Formula(text).design(read(table, **more))
    return pd.DataFrame(found.matrix, columns=found.names)


def test_transforms_interactions_and_unusual_names(table):
    got = design("log(price) + I(price**2 / 2) + `prix d'été` + size.ml + price:income", table)
    price = table["price"]
    expected = [
        np.log(price),
        price**2 / 2,
        table["prix d'été"],
        table["size.ml"],
        price * table["income"],
    ]
    np.testing.assert_allclose(got.T, expected)
    assert list(got)[2:] == ["prix d'été", "size.ml", "price:income"]


def test_categories(table):
    assert list(design("brand", table)) == ["brand=sony", "brand=x[1]"]
    assert list(design("brand - 1", table)) == ["brand=sony", "brand=x[1]"]
    assert list(design("C(size.ml)", table)) == ["size.ml=1000"]
    got = design("C(brand, base='sony') + I(brand == 'sony') + I(price > 1.5)", table)
    assert list(got)[:2] == ["brand=NA", "brand=x[1]"]
    expected = [table["brand"] == level for level in ("NA", "x[1]", "sony")]
    np.testing.assert_array_equal(got.T, [*expected, table["price"] > 1.5])


def test_a_subjects_trait_can_shift_each_alternative(table):
    utility = jc.Logit("price + j:income", random="j:income").bind(read(table)).utility
    assert utility.names == ["j=b:income", "j=c:income", "price"]
    np.testing.assert_allclose(utility.matrix[:, 0], (table["j"] == "b") * table["income"])


def test_new_data_keep_the_fitted_coding(table):
    formula = Formula("brand")
    levels = formula.design(read(table)).coding
    np.testing.assert_array_equal(
        formula.design(read(table.assign(brand="x[1]")), levels).matrix[0], [0, 1]
    )
    with pytest.raises(jc.InputError, match="'brand' has the value 'acme'"):
        formula.design(read(table.assign(brand="acme")), levels)


def test_what_an_outside_option_lacks_counts_as_zero(table):
    table.loc[table["j"] == "c", ["price", "brand"]] = 0, None
    got = design("log(price) + brand:income", table, outside="c")
    assert (got[table["j"] == "c"] == 0).all(axis=None)
    assert (got["log(price)"][table["j"] != "c"] > 0).all()


@pytest.mark.parametrize(
    "text",
    [
        "I(open('{path}', 'w'))",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I([open('{path}', 'w') for _ in price])",
        "I(price.to_csv('{path}'))",
        "C(brand, base=open('{path}', 'w'))",
        "y ~ price",
        "price +",
        "price | brand",
    ],
)
def test_a_formula_is_not_code(text, tmp_path, table):
    with pytest.raises(jc.InputError, match="formula"):
        jc.Logit(text.format(path=tmp_path / "ran")).bind(read(table))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("utility", "value", "message"),
    [
        ("price", np.nan, "Column 'price' is missing or not finite in row 4"),
        ("price", np.inf, "Column 'price' is missing or not finite in row 4"),
        ("price", "NA", "Column 'price' is missing or not finite in row 4"),
        ("price", "$2", r"'price' should hold numbers, but has text such as '\$2' in row 4"),
        ("log(price)", -1, r"'log\(price\)' is missing or not finite in row 4"),
        ("prise", 1, "no column 'prise'.*Did you mean 'price'"),
        ("log(brand)", 1, "arithmetic on a column of categories"),
        ("price + income", 1, "'income' is the same for all alternatives"),
        (
            "price + brand + I(2 * price + income)",
            1,
            r"'price', 'I\(2 \* price \+ income\)' are collinear\.",
        ),
        ("price + I(j == 'a')", 1, "is collinear with the alternatives' constants"),
    ],
)
def test_bad_regressors(table, utility, value, message):
    table = table.astype({"price": object})
    table.loc[4, "price"] = value
    with pytest.raises(jc.InputError, match=message):
        jc.Logit(utility).bind(read(table))


def test_a_mean_held_at_zero_may_be_collinear_with_the_constants(table):
    model = jc.Logit("j", random=True, prior={"beta_variance": 0})
    assert model.bind(read(table)).utility.random == 2

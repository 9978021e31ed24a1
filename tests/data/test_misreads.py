"""Input that could be fitted without a word, yet not as it was meant."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from unsampled import prior_fit

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.data.doubts import level_cautions
from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import with_only
from jaxchoice.models.cautions import cautions_of

KEYS = {"subject": "person", "occasion": "task", "alternative": "option", "chosen": "picked"}
TREES = ["ash", "birch", "cedar"]


def long_table(labels=TREES):
    rng, count = np.random.default_rng(0), len(labels)
    table = pd.MultiIndex.from_product([range(1, 11), range(1, 5), labels]).to_frame(False)
    table.columns = ["person", "task", "option"]
    return table.assign(
        picked=np.eye(count, dtype=int)[rng.integers(count, size=40)].ravel(),
        price=rng.integers(2, 7, len(table)) / 2,
        colour=rng.choice(["blue", "red"], len(table)),
        income=rng.normal(size=10).round(2).repeat(4 * count),
    )


def choices(table=None, **keys):
    return jc.ChoiceData.from_long(long_table() if table is None else table, **KEYS | keys)


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("layout", ["long", "outside", "wide", "shares", "pick_any", "cases"])
def test_a_guessed_encoding_stays_with_the_data(tmp_path, layout):
    table = long_table().assign(note="é", share=0.1)
    table.loc[:2, "picked"] *= layout != "outside"
    (path := tmp_path / "a.csv").write_bytes(table.to_csv(index=False).encode("cp1252"))
    data = {
        "long": lambda: choices(path).split_last()[0],
        "outside": lambda: choices(path, outside="none").split_random()[1],
        "wide": lambda: jc.ChoiceData.from_wide(path, choice="option").split_subjects(0.5)[0],
        "shares": lambda: jc.ShareData.from_long(
            path, market="person", period="task", product="option", share="share"
        ).split_last()[0],
        "pick_any": lambda: jc.PickAnyData.from_long(
            jc.read_table(path).query("task == 1"), subject="person", alternative="option"
        ).split_subjects(0.5)[0],
        "cases": lambda: jc.CaseData.from_table(path, choice="option").split_subjects(0.5)[0],
    }[layout]()
    (caution,) = archive.from_dataset(archive.to_dataset(with_only(data, ["price"]))).cautions
    assert "read as Windows-1252" in caution


def answers(table):
    first = table.query("task == 1")
    return jc.PickAnyData.from_long(first, subject="person", alternative="option", chosen="picked")


def shares(table):
    keys = {"market": "person", "period": "task", "product": "option", "share": "share"}
    return jc.ShareData.from_long(table.assign(share=0.1), **keys)


def cases(table, **keys):
    return jc.CaseData.from_table(table, choice="option", subject="person", **keys)


def wide_table():
    table = long_table()
    prices = table.pivot(index=["person", "task"], columns="option", values="price")
    picks = table.query("picked == 1")["option"].to_numpy()
    return prices.add_prefix("price_").reset_index().assign(pick=picks)


def wide(table, **keys):
    return jc.ChoiceData.from_wide(table, subject="person", choice="pick", **keys)


def with_cell(column, value, table=None, row=4):
    table = (long_table() if table is None else table).astype({column: object})
    table.loc[row, column] = value
    return table


def cautions(model, data):
    return cautions_of(model.bind(data))


def reloaded(data, first_format=False):
    dataset = archive.to_dataset(data)
    if first_format:
        del dataset.attrs[archive.NOTES]
    return archive.from_dataset(dataset)


# For each family, a model with price and some more terms, and how it reads a long table.
FAMILIES = {
    "logit": (lambda terms: jc.Logit(f"price + {terms}"), choices),
    "screening": (
        lambda terms: jc.ConjunctiveScreening(f"price + {terms}", attributes=["price"]),
        choices,
    ),
    "blp": (lambda terms: jc.BLP(f"price + {terms}"), shares),
    "probit": (lambda terms: jc.ProbitMixture(f"price + {terms}"), answers),
    "clustered": (lambda terms: jc.ClusteredLogit(f"price + {terms}", cluster="none"), cases),
}
families = pytest.mark.parametrize(("model", "read"), FAMILIES.values(), ids=FAMILIES)
# The last is in full-width letters.
SLIPS = ["Red", "red.", "red\u200b", "\uff52\uff45\uff44"]


@families
def test_clean_data_get_no_caution(model, read):
    table = long_table().assign(unused=["NA", "Red", "red"] * 40)
    assert cautions(model("colour + I(price * (colour == 'red'))"), read(table)) == []


@pytest.mark.parametrize(("labels", "outside"), [([1, 2, 3], None), ([1, 2, 3, 0], 0)])
def test_alternatives_that_are_numbered_get_an_effect_each(labels, outside):
    table = long_table(labels)
    data, formula = choices(table, outside=outside), Formula("option:income")
    design = formula.design(data)
    expected = Formula("C(option):income").design(data)
    assert design.names == expected.names
    assert "option=2:income" in design.names
    np.testing.assert_array_equal(design.matrix, expected.matrix)
    assert formula.design(reloaded(data)).names == design.names
    # New data that lack the first alternative no longer run 1, 2, 3.
    new = choices(table.query("option != 1"), chosen=None, outside=outside)
    kept = data.attributes["option"] != 1
    np.testing.assert_array_equal(formula.design(new, design.coding).matrix, design.matrix[kept])


@pytest.mark.parametrize("family", ["logit", "blp", "probit"])
def test_labels_that_are_numbers_are_not_used_in_silence(family):
    model, read = FAMILIES[family]
    numbered, sizes = read(long_table([1, 2, 3])), read(long_table([6, 12, 24]))
    (caution,) = cautions(model("option:price"), numbered)
    assert "reads it as categories" in caution
    (caution,) = cautions(model("option:price"), sizes)
    assert "uses it as a number" in caution
    assert "Term option:price" in model("option:price").bind(sizes).describe()
    assert cautions(model("I(option):price"), numbered) == []
    assert cautions(model("C(option):price"), sizes) == []


@pytest.mark.parametrize("family", ["logit", "screening", "probit", "clustered"])
def test_a_subjects_id_as_a_number_gets_a_caution(family):
    model, read = FAMILIES[family]
    (caution,) = cautions(model("price:Person"), read(long_table()))
    assert "Column 'Person' identifies the subject" in caution


def test_ids_as_numbers_are_found_in_other_formulas_and_layouts():
    covariates = jc.Logit("price", random=True, covariates="person")
    assert "identifies the subject" in cautions(covariates, wide(wide_table()))[0]
    assert "identifies the market" in cautions(jc.BLP("0 + person"), shares(long_table()))[0]
    assert "identifies the period" in cautions(jc.BLP("price + task"), shares(long_table()))[0]
    assert cautions(jc.BLP("price + I(task)"), shares(long_table())) == []


@families
@pytest.mark.parametrize("slip", SLIPS)
def test_a_level_typed_in_two_ways_is_refused(model, read, slip):
    data = read(with_cell("colour", slip, row=1))
    for terms in ("colour", "C(colour)", "I(colour == 'red')"):
        with pytest.raises(jc.InputError, match=f"'{slip}' in row 1, and 'red' elsewhere"):
            model(terms).bind(data)


@pytest.mark.parametrize("slip", SLIPS)
def test_a_label_typed_in_two_ways_is_refused_in_every_role(slip):
    table = with_cell("option", slip, long_table(["red", "blue", "green"]), row=0)
    attribute = with_cell("colour", slip)
    for read in (
        lambda: choices(table),
        lambda: shares(table),
        lambda: answers(table),
        lambda: cases(table),
        lambda: jc.ChoiceData.from_wide(table, choice="option"),
        lambda: jc.EliminationByAspects(["colour"]).bind(choices(attribute)),
        lambda: jc.ClusteredLogit(categorical="colour").bind(cases(attribute)),
        lambda: jc.Logit("price", random=True, covariates="colour").bind(choices(attribute)),
    ):
        with pytest.raises(jc.InputError, match="Spell them alike"):
            read()


def test_short_codes_may_differ_in_case_alone():
    table = long_table()
    speeds = table.assign(colour=table["colour"].map({"red": "10 MB", "blue": "10 Mb"}))
    (caution,) = cautions(jc.Logit("colour"), choices(speeds))
    assert "They were read as different" in caution
    flags = table.assign(colour=["yes", "no", "No", "yes"] * 30)
    assert level_cautions(with_only(choices(flags), ["colour"])) == []
    with pytest.raises(jc.InputError, match="Spell them alike"):
        jc.Logit("colour").bind(choices(flags))


@pytest.mark.parametrize(
    ("word", "finding"), [("p1.", "read as different"), ("NA", "not as a missing value")]
)
def test_doubtful_subjects_get_a_caution_in_every_layout(word, finding):
    def slipped(table, rows):
        people = "P" + table["person"].astype(str)
        return table.assign(person=people.mask(table.index.isin(rows), word))

    for data in (
        choices(slipped(long_table(), [3, 4, 5])),
        wide(slipped(wide_table(), [1])),
        answers(slipped(long_table(), [1])),
        cases(slipped(long_table(), [1])),
    ):
        (caution,) = data.cautions
        assert f"'{word}' in row" in caution
        assert finding in caution
    with pytest.raises(jc.InputError, match=f"marks no row.*'{word}' in row"):
        choices(slipped(long_table(), [4]))


@families
@pytest.mark.parametrize("word", ["NA", "#N/A", "<NA>", "nan", ".", "NULL"])
def test_a_word_for_missing_is_not_a_level_in_silence(model, read, word):
    (caution,) = cautions(model("colour"), read(with_cell("colour", word, row=1)))
    assert f"Column 'colour' has '{word}' in row 1," in caution


def test_words_for_missing_are_found_among_labels_and_attributes():
    for data in (
        choices(with_cell("option", "NA")),
        shares(with_cell("task", "NA")),
        shares(with_cell("option", "NA")),
        cases(with_cell("option", "NA")),
    ):
        assert "'NA' in row 4" in data.cautions[0]
    table = with_cell("colour", "NA")
    screening = jc.ConjunctiveScreening("price", attributes=["colour"])
    assert "'NA' in row 4" in cautions(screening, choices(table))[0]
    assert "'NA' in row 4" in cautions(jc.ClusteredLogit(categorical="colour"), cases(table))[0]


def test_a_word_for_missing_that_is_meant_gets_no_caution():
    table = long_table(["ash", "birch", "NA"])
    table["colour"] = table["colour"].mask(table["option"] == "NA", "NA")
    assert cautions(jc.Logit("colour", constants=False), choices(table, outside="NA")) == []
    assert cases(table, alternatives=["NA", "ash", "birch"]).cautions == []


@families
def test_a_comparison_with_a_level_that_the_data_lack(model, read):
    data = read(long_table())
    with pytest.raises(jc.InputError, match=r"with 'Red', which is not .* Write 'red'"):
        model("I(price**2 + (colour == 'Red'))").bind(data)
    (caution,) = cautions(model("I(price**2 + (colour == 'rde'))"), data)
    assert "always false. Did you mean 'red'?" in caution
    (caution,) = cautions(model("I(price**2 * (price != 7))"), data)
    assert "with 7, which never occurs in it, so that comparison is always true" in caution


def test_comparisons_with_an_outside_option_that_has_no_rows():
    data = choices(long_table().assign(picked=lambda x: x["picked"] * (x["task"] > 1)), outside=0)
    assert cautions(jc.Logit("price + I(option != '0')", constants=False), data) == []
    with pytest.raises(jc.InputError, match="empty for the outside option"):
        jc.Logit("I((option == 'ash') + (option == '0'))", constants=False).bind(data)


def test_new_data_may_lack_a_compared_level_but_not_respell_it():
    formula = Formula("I(price * (colour == 'red'))")
    coding = formula.design(choices()).coding
    assert not formula.design(choices(long_table().assign(colour="green")), coding).matrix.any()
    for slip in [*SLIPS, "NA"]:
        with pytest.raises(
            jc.InputError, match=f"'{slip}', which the fitted data lacked, in row 4"
        ):
            formula.design(choices(with_cell("colour", slip)), coding)


def test_a_respelt_subject_is_not_predicted_as_a_stranger_in_silence(recwarn):
    table = long_table().assign(person=lambda x: "p" + x["person"].astype(str))
    fit = prior_fit(jc.Logit("price"), choices(table))
    fit.predict(choices(table.replace({"person": {"p2": "p20"}})))
    assert not recwarn.list
    with pytest.warns(jc.PredictionWarning, match="'P2' is not among the fitted subjects.*'p2' is"):
        fit.predict(choices(table.replace({"person": {"p2": "P2"}})))


def test_an_outside_option_of_which_the_data_show_no_sign():
    arrays = np.arange(12.0).reshape(4, 3, 1), [0, 1, 2, 0]
    for data in (
        choices(long_table([1, 2, 3, 4]), outside="none"),
        wide(wide_table(), outside="none"),
        jc.ChoiceData.from_arrays(*arrays, outside=3),
    ):
        (caution,) = data.cautions
        assert "is never chosen, yet it was added" in caution
    assert choices(long_table([1, 2, 3, 4]), outside=4).cautions == []
    assert wide(with_cell("pick", "none", wide_table()), outside="none").cautions == []
    bought = long_table().assign(bought=lambda x: x["task"] % 2)
    assert choices(bought, outside="none", purchase="bought").cautions == []
    with pytest.raises(jc.InputError, match="Did you mean 'cedar'"):
        choices(outside="Cedar.", chosen=None)


def test_a_wide_column_does_not_make_an_alternative_in_silence():
    table = wide_table().assign(price_paid=1.0)
    (caution,) = wide(table).cautions
    assert "Nobody chose 'paid'" in caution
    assert "'price_paid'" in caution
    listed = wide(table, alternatives=TREES)
    assert (list(listed.alternatives), listed.cautions) == (TREES, [])
    assert wide(table, alternatives=[*TREES, "paid"]).cautions == []
    assert "'oak', which has no columns" in wide(table, alternatives=[*TREES, "oak"]).cautions[0]
    stocked = table.assign(stocked_ash=1, stocked_brich=0)
    (caution,) = wide(stocked, alternatives=TREES, available="stocked").cautions
    assert "'stocked_brich' belongs to no alternative" in caution


@pytest.mark.parametrize("outside", [None, "none"])
def test_statas_value_labels_make_a_factor_only_where_they_are_used(tmp_path, outside):
    table, path = long_table(), tmp_path / "a.dta"
    table.loc[:2, "picked"] *= outside is None
    table.to_stata(path, write_index=False, value_labels={"price": {99: "refused"}})
    design = Formula("price").design(choices(path, outside=outside))
    assert design.names == ["price"]
    np.testing.assert_array_equal(design.matrix[design.matrix > 0], table["price"])
    table.loc[4, "price"] = 99
    table.to_stata(path, write_index=False, value_labels={"price": {99: "refused"}})
    (caution,) = cautions(jc.Logit("price"), choices(path, outside=outside))
    assert "'refused' among plain numbers, in row 5" in caution
    assert cautions(jc.Logit("C(price)"), choices(path, outside=outside)) == []


def test_a_run_in_the_first_format_is_read_as_it_was_fitted():
    table = with_cell("colour", "Red", long_table([1, 2, 3]))
    old = reloaded(reloaded(choices(table), first_format=True))
    formula = Formula("option:income + colour + I(price + (colour == 'Blue'))")
    design = formula.design(old)
    assert design.names[:3] == ["option:income", "colour=blue", "colour=red"]
    np.testing.assert_array_equal(design.matrix[:, 0], table["option"] * table["income"])
    covariates = replace(old, attributes=old.attributes.assign(title=["Dr."] * 60 + ["Dr"] * 60))
    jc.Logit("price", random=True, covariates="title").bind(covariates)
    colours = Formula("option:income + colour")
    fitted = colours.design(old)
    np.testing.assert_array_equal(
        colours.design(choices(table), fitted.coding).matrix, fitted.matrix
    )
    with pytest.raises(jc.InputError, match="Spell them alike"):
        jc.sample(jc.Logit("colour"), old)

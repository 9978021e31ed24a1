"""The files that choice modellers bring: SPSS, Stata, R, Qualtrics and text separated by spaces."""

import bz2
import datetime
import json
import lzma
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxchoice as jc
from jaxchoice.data import archive, columns
from jaxchoice.data.arrays import KEYS as LGTDATA_KEYS
from jaxchoice.data.files.tables import read_leniently
from jaxchoice.data.lgtdata import lgtdata_table
from jaxchoice.data.notes import notes_of, with_notes
from jaxchoice.data.value_labels import stored_codes

KEYS = {"subject": "id", "alternative": "brand", "chosen": "y"}
TABLE = pd.DataFrame(
    {"id": [1, 1, 2, 2], "brand": [*"abab"], "y": [1, 0, 0, 1], "price": [1.5, 2.25, 3, 0.5]}
)


def saved(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    return tmp_path / "a.txt"


# Text separated by spaces


@pytest.mark.parametrize("keys", [(), ("id", "brand")])
@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ('id brand price\n1 "a  b" 1.5\n2 c 20\n', [2, 3]),
        ('"id" "brand" "price"\n"1" 1 "a  b" 1.5\n"2" 2 "c" 20\n', [2, 3]),
        ('"id" "brand" "price"\n"1" 1 "a  b" 1,5\n"2" 2 "c" 20,0\n', [2, 3]),
        ('"id"\t"brand"\t"price"\n"1"\t1\t"a  b"\t1.5\n"2"\t2\t"c"\t20\n', [2, 3]),
        ('  id   brand  price \n   1  "a  b"    1.5\n  \n   2 \t     c     20  ', [2, 4]),
        ('Prices in 2020, by brand\n\nid brand price\n1 "a  b" 1.5\n2 c 20\n', [4, 5]),
        ('My prices\nid brand price\r\n1 "a  b" 1.5\r\n2 c 20\r\n', [3, 4]),
        ('id\u00a0brand\u00a0price\n1 "a  b" 1.5\n2 c 20\n', [2, 3]),
    ],
    ids=[
        "plain",
        "R",
        "decimal commas",
        "R with tabs",
        "aligned",
        "title",
        "short title",
        "no-break",
    ],
)
def test_spaces_separate_cells(tmp_path, text, lines, keys):
    table = jc.read_table(saved(tmp_path, text), keys=keys)
    assert table["id"].astype(int).tolist() == [1, 2]
    assert table["brand"].tolist() == ["a  b", "c"]
    assert table["price"].tolist() == [1.5, 20]
    assert table.index.tolist() == lines
    assert not notes_of(table).cautions


def test_r_escapes_quotes_with_a_backslash(tmp_path):
    table = jc.read_table(saved(tmp_path, '"size" "x"\n"1" "12\\" wide" 3\n"2" "a, b" NA\n'))
    assert table["size"].tolist() == ['12" wide', "a, b"]


def test_row_names_without_quotes_get_a_caution(tmp_path):
    table = jc.read_table(saved(tmp_path, "id x\n1 7 0.5\n2 7 1.5\n"))
    assert table.to_dict("list") == {"unnamed 1": [1, 2], "id": [7, 7], "x": [0.5, 1.5]}
    assert "row names" in notes_of(table).cautions[0]


@pytest.mark.parametrize(
    ("text", "keys", "names"),
    [
        ("first name\nAnn Lee\nBo Wu\n", ["first name"], ["first name"]),
        ("my brand\nbrand\nbig a\nbig b\n", ["brand"], ["brand"]),
        ("first name,unit price\nAnn Lee,1 000\nBo Wu,2 000\n", [], ["first name", "unit price"]),
        ("My data\nfirst name\tprice\nAnn Lee\t1\nBo Wu\t2\n", [], ["first name", "price"]),
        ("id by brand\nid,brand\n1,big a b\n2,big c d\n", ["id", "brand"], ["id", "brand"]),
    ],
)
def test_spaces_within_cells_separate_nothing(tmp_path, text, keys, names):
    table = jc.read_table(saved(tmp_path, text), keys=keys)
    assert (table.columns.tolist(), len(table)) == (names, 2)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 a 1\n1    2\n2 a 3\n", "line 3 has only 2 of the 3 cells.*write NA"),
        ("1 a 1\n1 big b 2\n2 a 3\n", "line 3 has 4 cells.*quotes"),
        ("1 big a 1\n1 big b 2\n", "line 2 has 4 cells"),
        ("euros\n1 a 1\n1 b 2\n", "line 2 has only 1 .*skip_rows"),
    ],
)
def test_uneven_lines_between_spaces_are_refused(tmp_path, body, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read_table(saved(tmp_path, "id brand price\n" + body), keys=["id", "brand"])


def test_a_name_with_a_space_needs_quotes(tmp_path):
    with pytest.raises(jc.InputError, match="quotes round a name that holds a space"):
        jc.read_table(saved(tmp_path, "id brand unit price\n1 a 1\n1 b 2\n"), keys=["id"])


# Rows under the header

WORDING = ["Who?", "Which brand,\nif any?", "Bought?", "Price"]
IMPORT_IDS = [json.dumps({"ImportId": name}) for name in TABLE]


def with_rows(path, *extra):
    table = pd.concat([pd.DataFrame(extra, columns=TABLE.columns), TABLE])
    (table.to_csv if path.suffix == ".csv" else table.to_excel)(path, index=False)
    return path


@pytest.mark.parametrize("skip_rows", [0, 2])
@pytest.mark.parametrize(("name", "first_line"), [("a.csv", 5), ("a.xlsx", 4)])
def test_qualtrics_rows_are_skipped(tmp_path, name, first_line, skip_rows):
    table = jc.read_table(with_rows(tmp_path / name, WORDING, IMPORT_IDS), skip_rows=skip_rows)
    assert table.to_dict("list") == TABLE.to_dict("list")
    assert table.index[0] == first_line
    assert notes_of(table).remarks["Skipped"].startswith("2 rows under the header (Qualtrics")


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_row_of_units_needs_skip_rows(tmp_path, name):
    path = with_rows(tmp_path / name, ["", "name", "0/1", "euros"])
    table = jc.read_table(path)
    for read in (
        lambda: columns.regressor(table["price"], "price"),
        lambda: columns.flags(table, "y", "chosen"),
        lambda: columns.ids(table, "id", "subject"),
    ):
        with pytest.raises(jc.InputError, match=r"row 2\..*skip_rows"):
            read()
    table = jc.read_table(path, skip_rows=1)
    assert table.to_dict("list") == TABLE.to_dict("list")
    assert table.index.tolist() == [3, 4, 5, 6]


def test_text_further_down_is_not_blamed_on_the_header(tmp_path):
    table = jc.read_table(saved(tmp_path, "k,x\na,1\nb,free\nc,2\n"))
    with pytest.raises(jc.InputError, match=r"'free' in row 3.*categories\.$"):
        columns.regressor(table["x"], "x")


def test_skip_rows_is_checked(tmp_path):
    TABLE.to_parquet(path := tmp_path / "a.parquet")
    for skip_rows, message in [(-1, "cannot be -1"), ("2", "cannot be '2'"), (1, "Remove skip")]:
        with pytest.raises(jc.InputError, match=message):
            jc.read_table(path, skip_rows=skip_rows)


# Numbers


@pytest.mark.parametrize("space", " \u00a0\u202f\u2009")
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1_234,5", "7", "-12_345_678,125"], [1234.5, 7, -12345678.125]),
        (["0.5", "1_234.567"], [0.5, 1234.567]),
        (["NA", "1_000", "999"], [np.nan, 1000, 999]),
    ],
)
def test_spaces_group_thousands(tmp_path, space, cells, expected):
    text = "k;x\n" + "".join(f"a;{cell}\n" for cell in cells).replace("_", space)
    np.testing.assert_array_equal(jc.read_table(saved(tmp_path, text))["x"], expected)


def test_other_spaced_digits_stay_text(tmp_path):
    table = jc.read_table(saved(tmp_path, "post;phone\n123 45;012 345\n1 000;1 000\n"))
    assert table.to_dict("list") == {"post": ["123 45", "1 000"], "phone": ["012 345", "1 000"]}


def test_an_ambiguous_column_is_refused_only_when_it_is_used(tmp_path):
    path = saved(tmp_path, "id;brand;y;price;income\n1;a;1;0,5;1.234\n1;b;0;2;1.234\n")
    with pytest.raises(jc.InputError, match=r"'1\.234' in rows 2, 3"):
        jc.read_table(path)
    data = jc.ChoiceData.from_long(read_leniently(path), **KEYS)
    assert data.attributes["price"].tolist() == [0.5, 2]
    with pytest.raises(jc.InputError, match=r"'1\.234' in rows 2, 3.*Set decimal"):
        columns.column(data.attributes, "Income", "used in the formula")


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress])
def test_compressed_text(tmp_path, compress):
    (path := tmp_path / "a").write_bytes(content := compress(TABLE.to_csv(index=False).encode()))
    assert jc.read_table(path).to_dict("list") == TABLE.to_dict("list")
    path.write_bytes(content[:20] + bytes(40))
    with pytest.raises(jc.InputError, match=r"damaged (bzip2|xz) file"):
        jc.read_table(path)


# Stata and SPSS


@pytest.fixture(params=["a.dta", "a.sav", "a.zsav"])
def labelled(request, tmp_path):
    def read(table, **labels):
        path = tmp_path / request.param
        if path.suffix == ".dta":
            table.to_stata(path, write_index=False, value_labels=labels)
        else:
            compress = path.suffix == ".zsav"
            pyreadstat.write_sav(table, path, variable_value_labels=labels, compress=compress)
        return jc.read_table(path)

    return read


def test_value_labels_become_the_values(labelled):
    table = labelled(
        TABLE.assign(trip=[3, 1, 7, np.nan], why=[8, 9, 1, 1], age=[20, 20, 30, 30]),
        trip={1: "work", 3: "leisure"},
        why={1: "cost", 8: "other", 9: "other"},
        age={99: "refused"},
    )
    assert table["trip"].cat.categories.tolist() == ["work", "leisure", 7]
    assert table["why"].tolist() == ["other (8)", "other (9)", "cost", "cost"]
    assert table["age"].to_numpy().tolist() == [20, 20, 30, 30]
    assert table.index.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(stored_codes(table["trip"]), [3, 1, 7, np.nan])
    assert stored_codes(table["age"]) is stored_codes(table["brand"]) is None


def test_stored_codes_follow_the_column(labelled):
    table = labelled(TABLE.assign(trip=[3, 3, 1, 1]), trip={1: "work", 3: "leisure"})
    part = columns.selected(with_notes(table, cautions=[])[1:], ["TRIP"])
    assert stored_codes(part["TRIP"]).tolist() == [3, 1, 1]
    data = archive.from_dataset(archive.to_dataset(jc.ChoiceData.from_long(table, **KEYS)))
    assert stored_codes(data.attributes["trip"]).tolist() == [3, 3, 1, 1]
    assert stored_codes(table.assign(trip=[*"abcd"])["trip"]) is None


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        ([1, 0, 0, 1], {0: "passed over", 1: "bought", 9: "refused"}),
        ([1, 0, 0, 1], {1: "bought"}),
        ([1, 2, 2, 1], {1: "Yes", 2: "No"}),
        ([2, 1, 1, 2], {0: "not asked", 1: "No", 2: "Yes"}),
    ],
)
def test_labelled_choices(labelled, codes, labels):
    table = labelled(TABLE.assign(y=codes), y=labels)
    assert jc.ChoiceData.from_long(table, **KEYS).choice.tolist() == [0, 1]
    assert jc.PickAnyData.from_long(table, **KEYS).signs.tolist() == [1, -1, -1, 1]


def test_codes_outrank_labels_that_contradict_them(labelled):
    table = labelled(TABLE, y={0: "yes", 1: "no"})
    with pytest.warns(jc.InputWarning, match="stores 0 under the label 'yes'"):
        assert columns.flags(table, "y", "chosen").tolist() == [True, False, False, True]


def test_other_codes_are_not_guessed(labelled):
    table = labelled(
        TABLE.assign(y=[1, 0, 9, 1], w=[1, 2, 2, 1]),
        y={0: "left", 1: "bought", 9: "refused"},
        w={1: "left", 2: "bought"},
    )
    with pytest.raises(jc.InputError, match=r"holds 'refused' in row 3\."):
        columns.flags(table, "y", "chosen")
    with pytest.raises(jc.InputError, match="holds 'left', 'bought'"):
        columns.flags(table, "w", "chosen")


def test_labelled_availability_and_purchase_in_the_wide_layout(labelled):
    wide = {"pick": [*"abc"], "av_a": [1, 0, 1], "av_b": [0, 1, 1], "av_c": 1, "buy": [1, 1, 0]}
    table = labelled(
        pd.DataFrame(wide),
        av_a={0: "sold out", 1: "stocked"},
        av_b={0: "closed", 1: "open"},
        buy={0: "would not", 1: "would"},
    )
    data = jc.ChoiceData.from_wide(
        table, choice="pick", available="av", purchase="buy", outside="none"
    )
    assert data.available.tolist() == [[1, 0, 1, 1], [0, 1, 1, 1], [1, 1, 1, 1]]
    assert data.choice.tolist() == [0, 1, 3]


def test_a_labelled_dummy_is_named_after_its_label(labelled):
    table = labelled(TABLE.assign(sale=[0, 1, 1, 0]), sale={0: "regular", 1: "cut"})
    factor = columns.regressor(table["sale"], "sale")
    assert (factor.categories.tolist(), factor.codes.tolist()) == (["regular", "cut"], [0, 1, 1, 0])


def test_spss_missing_values_dates_and_labelled_text(tmp_path):
    days = [datetime.date(2020, 1, 13), None, datetime.date(2020, 2, 1)]
    pyreadstat.write_sav(
        pd.DataFrame({"income": [5, 99, -2], "day": days, "sex": ["m", "f", "x"]}),
        path := tmp_path / "no suffix",
        missing_ranges={"income": [99, {"lo": -9, "hi": -1}], "sex": ["x"]},
        variable_value_labels={"income": {99: "refused"}, "sex": {"f": "féminin", "m": "masculin"}},
    )
    table = jc.read_table(path)
    np.testing.assert_array_equal(table["income"], [5, np.nan, np.nan])
    assert table["day"].tolist() == [pd.Timestamp("2020-01-13"), pd.NaT, pd.Timestamp("2020-02-01")]
    assert table["sex"].dropna().tolist() == ["masculin", "féminin"]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(jc.InputError, match="cannot be read as SPSS data"):
        jc.read_table(path)


# R

R_SCRIPT = """
price <- c(1, 2, 3, 6)
m <- matrix(1:4, 2); save(m, file = "bare.rda", compress = "bzip2")
saveRDS(cbind(1:4, price, 5:8), "partly.rds", compress = "xz")
d <- data.frame(id = c(1L, NA, 2L, 2L), f = addNA(factor(c("b", NA, "a", "a"), c("b", "a"))))
save(d, m, file = "mixed.RData")
d$scaled <- scale(price, scale = FALSE)
d$cost <- cbind(bus = price, 2 * price)
d$idx <- structure(data.frame(id = 4:1, alt = factor(c("u", "v"))), class = c("idx", "data.frame"))
d$notes <- list(1, 2:3, "a", NULL)
d$cube <- array(1:16, c(4, 2, 2))
d$when <- as.POSIXlt(as.Date("2020-01-01") + 0:3)
saveRDS(d, "frame.rds")
saveRDS(setNames(data.frame(1, 2, 3, 4), c("", "a", "a", "")), "names.rds")
X <- cbind(c(1, 0), price)
lgtdata <- list(list(y = c(2, 1), X = X), list(y = 1, X = X[1:2, ] * 2))
saveRDS(list(p = 2, lgtdata = lgtdata, Z = cbind(1, age = c(30, 40), price = 7:8)), "z.rds")
saveRDS(list(lgtdata = lgtdata, Z = cbind(age = 1:3)), "long_z.rds")
"""


@pytest.fixture(scope="module")
def r_files(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    (folder / "make.R").write_text(R_SCRIPT)
    subprocess.run(["Rscript", "make.R"], cwd=folder, check=True)
    return folder


def test_r_columns_without_names_go_by_position(r_files):
    assert jc.read_table(r_files / "bare.rda").to_dict("list") == {"V1": [1, 2], "V2": [3, 4]}
    partly = jc.read_table(r_files / "partly.rds")
    assert partly.loc[4].to_dict() == {"V1": 4, "price": 6, "V3": 8}
    names = jc.read_table(r_files / "names.rds")
    assert [*names.loc[1].items()] == [("V1", 1), ("a", 2), ("a", 3), ("V4", 4)]


def test_a_bare_matrix_does_not_compete_with_a_data_frame(r_files):
    path = r_files / "mixed.RData"
    assert jc.read_table(path)["f"].cat.codes.tolist() == [0, -1, 1, 1]
    assert jc.read_table(path, keys=["V1"]).shape == jc.read_table(path, sheet="m").shape == (2, 2)


def test_nested_r_columns_are_spread_out(r_files):
    table = read_leniently(r_files / "frame.rds")
    assert table["idx.id"].tolist() == [4, 3, 2, 1]
    assert table["id"].isna().tolist() == [False, True, False, False]
    assert table.loc[4].to_dict() == {
        **{"id": 2, "f": "a", "scaled": 3, "cost.bus": 6, "cost.2": 12},
        **{"idx.id": 1, "alt": "v"},
    }


def test_r_columns_that_cannot_be_read_are_withheld(r_files):
    with pytest.warns(jc.InputWarning, match="The table lacks that column") as caught:
        table = jc.read_table(r_files / "frame.rds")
    assert len(caught) == 3
    for name, kind in {"notes": "list", "cube": "array", "when": "POSIXlt"}.items():
        with pytest.raises(jc.InputError, match=f"'{name}' of the R data frame.*class is {kind}"):
            columns.column(table, name, "used in the formula")


def test_z_joins_lgtdata(r_files):
    table = jc.read_table(r_files / "z.rds")
    assert table["x1"].tolist() == [1, 0, 1, 0, 2, 0]
    assert table["price"].tolist() == [1, 2, 3, 6, 2, 4]
    assert table[["z1", "age", "z_price"]].values.tolist() == [[1, 30, 7]] * 4 + [[1, 40, 8]] * 2
    assert notes_of(table).remarks == {"Renamed in Z": "price is z_price"}


def test_a_z_of_the_wrong_length_matters_only_if_it_is_used(r_files):
    data = jc.ChoiceData.from_long(read_leniently(r_files / "long_z.rds"), **LGTDATA_KEYS)
    assert data.choice.tolist() == [1, 0, 0]
    with pytest.raises(jc.InputError, match="'age' of Z has 3 rows, but lgtdata has 2 subjects"):
        columns.column(data.attributes, "age", "a covariate")


@pytest.mark.parametrize(
    ("z", "name"),
    [
        ([30, 40], "z1"),
        (np.array([[1, 30], [1, 40]]), "z2"),
        (pd.DataFrame([[1, 30], [1, 40]]), "z2"),
        (pd.DataFrame({"age": [30, 40], "sex": ["f", "m"]}, index=[9, 0]), "age"),
        ({"age": [30, 40]}, "age"),
    ],
)
def test_z_from_python(z, name):
    lgtdata = [{"y": [1, 2], "X": [[1], [2], [3], [4]]}, {"y": [1], "X": [[5], [6]]}]
    assert lgtdata_table(lgtdata, None, None, z)[name].tolist() == [30, 30, 30, 30, 40, 40]

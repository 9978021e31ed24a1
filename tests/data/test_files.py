"""One table, saved in every format and in the ways that people and spreadsheets save it."""

import gzip
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import polars
import pytest
import rdata

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.data.files import text
from jaxchoice.data.writing import write_table
from jaxchoice.workflow.sources import DataSource

CLEAN = "id,brand,y,price\n007,NA,1,1.5\n007,café,0,2.25\n7,NA,0,3\n7,café,1,0.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
KEYS = {"subject": "id", "alternative": "brand", "chosen": "y"}
TABLE = pd.read_csv(io.StringIO(CLEAN), dtype={"id": str}, keep_default_na=False)
pytestmark = pytest.mark.filterwarnings("ignore::UnicodeWarning")


def read(tmp_path, content, name="data.csv", **settings):
    if content is not None:
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.Logit("price").bind(DataSource(path=str(tmp_path / name), **KEYS, **settings).read())


def assert_clean(problem):
    assert problem.data.subjects.tolist() == ["007", "7"]
    assert problem.data.alternatives.tolist() == ["NA", "café"]
    assert problem.utility.matrix[:, 0].tolist() == [1.5, 2.25, 3, 0.5]
    clean = jc.Logit("price").bind(jc.ChoiceData.from_long(TABLE, **KEYS))
    assert len({archive.fingerprint(archive.to_dataset(p.data)) for p in (problem, clean)}) == 1


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        gzip.compress(CLEAN.encode("utf-16")),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("café", ' "café"'),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("5\n", "5,,\n"),
        "\n" + CLEAN.replace("\n", "\n\n") + ",,,\n  \n",
        GERMAN,
        "sep=;\n" + GERMAN,
        CLEAN.replace("id,brand,y,price", " ID , Brand,Y,PRICE "),
        "Purchases, 2020; by id\n\nExported today,,,\n" + CLEAN,
        "\n".join(np.array(CLEAN.split())[[0, 4, 1, 3, 2]]),
        CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
        CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    ],
    ids=lambda _: "",
)
def test_text_as_people_save_it(tmp_path, content):
    assert_clean(read(tmp_path, content))


def excel(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["About these data"]}).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Purchases"


WRITERS = {
    "a.parquet": TABLE.to_parquet,
    "polars.pq": lambda path: (
        polars.from_pandas(TABLE[::-1]).cast({"brand": polars.Categorical}).write_parquet(path)
    ),
    "indexed.parquet": TABLE.set_index(["id", "brand"]).to_parquet,
    "a.xlsx": excel,
    "old.dta": lambda path: TABLE.to_stata(path, write_index=False),
    "new.dta.gz": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "a.rds": lambda path: rdata.write_rds(path, TABLE.astype({"id": object, "brand": object})),
    "a.RData": lambda path: rdata.write_rda(
        path, {"n": 1, "d": TABLE.astype({"id": object, "brand": object})}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_clean(read(tmp_path, None, name))
    assert_clean(jc.Logit("price").bind(jc.ChoiceData.from_long(tmp_path / name, **KEYS)))
    with pytest.raises(jc.InputError, match=r"cannot be read as|damaged"):
        read(tmp_path, (tmp_path / name).read_bytes()[:60], name)


@pytest.mark.parametrize(
    "table",
    [
        polars.from_pandas(TABLE),
        polars.from_pandas(TABLE[::-1]).lazy().cast({"brand": polars.Categorical}),
        {name: values.to_numpy() for name, values in TABLE.items()},
        TABLE.to_dict("list"),
        TABLE.to_records(index=False),
        TABLE.set_index(["id", "brand"]),
        TABLE.reindex([0, 1, 9, 2, 3]),
    ],
    ids=lambda table: type(table).__name__,
)
def test_every_kind_of_frame(table):
    assert_clean(jc.Logit("price").bind(jc.ChoiceData.from_long(table, **KEYS)))


def test_several_tables_need_a_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        TABLE.assign(price=1).to_excel(book, sheet_name="Old")
        TABLE.to_excel(book, sheet_name="New")
    with pytest.raises(jc.InputError, match=r'several tables: Old, New. Name one, as in sheet = "'):
        read(tmp_path, None, "a.xlsx")
    with pytest.raises(jc.InputError, match="Did you mean 'New'"):
        read(tmp_path, None, "a.xlsx", sheet="new")
    assert_clean(read(tmp_path, None, "a.xlsx", sheet="New"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_files_that_r_wrote(tmp_path):
    script = """
    d <- data.frame(day = as.Date(c("2020-01-13", "2020-01-06")))
    d$f <- factor(c("b", "a"), c("b", "a"))
    X <- matrix(1:8, 4, dimnames = list(NULL, c("price", "size")))
    Data <- list(p = 2, lgtdata = list(list(y = c(2, 1), X = X), list(y = 1, X = X[1:2, ] * 2)))
    save(d, file = "d.rda", compress = "xz"); save(Data, file = "Data.RData")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    table = jc.read_table(tmp_path / "d.rda")
    assert table["day"].tolist() == [pd.Timestamp("2020-01-13"), pd.Timestamp("2020-01-06")]
    assert table["f"].cat.categories.tolist() == ["b", "a"]
    data = DataSource(path=str(tmp_path / "Data.RData"), layout="lgtdata").read()
    assert data.choice.tolist() == [1, 0, 0]
    assert data.attributes["size"].tolist() == [5, 6, 7, 8, 10, 12]


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1,234", "2,5"], None, [1.234, 2.5]),
        (["1.234,5", "7"], None, [1234.5, 7]),
        (["1,234.5", "7,000"], None, [1234.5, 7000]),
        (["1,234,567", "7,000"], None, [1234567, 7000]),
        (["1,234", "7"], ",", [1.234, 7]),
        (["1,234", "7"], ".", [1234, 7]),
        (["1.234", "7"], ",", [1234, 7]),
        (["1.234", "7"], ".", [1.234, 7]),
        (["0.234", "1.234"], None, [0.234, 1.234]),
        (["-1,5e-3", "NA"], None, [-0.0015, np.nan]),
        (["0.1", "0.30000000000000004"], None, [0.1, 0.1 + 0.2]),
        (["007", "8"], None, ["007", "8"]),
        (["12345678901234567", "1"], None, ["12345678901234567", "1"]),
        (["NA", "1"], None, ["NA", "1"]),
    ],
)
def test_numbers(tmp_path, cells, decimal, expected):
    (tmp_path / "a.csv").write_text("k;x\n" + "".join(f"a;{cell}\n" for cell in cells))
    np.testing.assert_array_equal(
        jc.read_table(tmp_path / "a.csv", decimal=decimal)["x"].tolist(), expected
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode() + b"7,\xe9,0,1", "not UTF-8 text.*encoding"),
        (CLEAN.replace("2.25", '"1,234"'), "'1,234' in row 3. Set decimal"),
        ("id;brand;y;price\n1;a;1;1,234\n1;b;0;7", "'1,234' in row 2. Set decimal"),
        ("id;brand;y;price\n1;a;1;1.234\n1;b;0;7", "'1.234' in row 2.*Set decimal"),
        ("id;brand;y;price;z\n1;a;1;1.234;0,5\n1;b;0;7;1", "'1.234' in row 2.*Set decimal"),
        (
            "Title\n" + CLEAN.replace("2.25", "").replace("\n", "\n\n", 1),
            "'price' is missing.* row 5",
        ),
        (CLEAN.replace(",2.25", ""), "'price' is missing.* row 3"),
        (CLEAN.replace("2.25", "inf"), "'price' is missing or not finite in row 3"),
        (CLEAN + "Source: a survey\n", "'brand' is empty in row 6"),
        (CLEAN.replace("2.25", "2,25"), "line 3 has 5 cells"),
        (CLEAN.replace("007,NA", '007,"NA'), "quote"),
        (CLEAN.replace("price", "y"), "Two columns are named 'y'"),
        (CLEAN.replace("price", "Price,PRICE"), "differ only in letter case"),
        (CLEAN[:17], "no rows"),
        ("", "does not name columns"),
    ],
    ids=lambda _: "",
)
def test_faults_are_named_by_line(tmp_path, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(tmp_path, content)


def test_a_guessed_encoding_is_reported_and_can_be_corrected(tmp_path):
    (tmp_path / "a.csv").write_bytes("k,x\nőz,1\n".encode("cp1250"))
    with pytest.warns(UnicodeWarning, match="Windows-1252, which gives 'õ' in line 2"):
        jc.read_table(tmp_path / "a.csv")
    assert jc.read_table(tmp_path / "a.csv", encoding="cp1250")["k"].tolist() == ["őz"]


def test_a_title_is_passed_over_without_keys(tmp_path):
    (tmp_path / "a.csv").write_text("Purchases, 2020\n\n" + CLEAN, encoding="utf-8")
    assert jc.read_table(tmp_path / "a.csv").reset_index(drop=True).equals(TABLE)


def test_a_file_that_unzips_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 1000)
    with pytest.raises(jc.InputError, match="more than the limit"):
        read(tmp_path, gzip.compress(b"a,b\n" * 1000))


def test_spreadsheets_will_not_run_labels(tmp_path):
    write_table(pd.DataFrame({"label": ["=1+1", "a"], "x": [-1.5, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "label,x\n'=1+1,-1.5\na,2.0\n"


def test_example_datasets():
    cracker = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
    assert repr(cracker) == "ChoiceData(136 subjects, 3292 occasions, 4 alternatives)"
    keys = {"subject": "tailnum", "occasion": "departure", "alternative": "destination"}
    flights = jc.ChoiceData.from_long(jc.datasets.flights(5, 3), chosen="chosen", **keys)
    assert repr(flights) == "ChoiceData(5 subjects, 15 occasions, 105 alternatives)"


def test_a_title_that_is_a_keys_name_is_still_a_title(tmp_path):
    (tmp_path / "a.csv").write_text("Brand\n" + CLEAN, encoding="utf-8")
    assert jc.read_table(tmp_path / "a.csv", keys=["brand"]).reset_index(drop=True).equals(TABLE)

import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data.files import write_table
from jaxchoice.workflow.sources import DataSource

CLEAN = "id,brand,y,price\n007,NA,1,1.5\n007,café,0,2.25\n7,NA,0,3\n7,café,1,0.5\n"


def read(tmp_path, content, **settings):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    source = DataSource(path=str(path), subject="id", alternative="brand", chosen="y", **settings)
    return jc.Logit("price").bind(source.read()).utility


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (CLEAN, {}),
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.encode("utf-16"), {}),
        (CLEAN.replace("é", "e\u0301"), {}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        (CLEAN.replace("\n", "\r\n"), {}),
        (CLEAN.replace("\n", "\r"), {}),
        (CLEAN.replace(",", "\t"), {}),
        (CLEAN.replace(",", " , "), {}),
        ("\n" + CLEAN.replace("\n", "\n\n") + ",,,\n", {}),
        (CLEAN.replace(",", ";").replace(".", ","), {"decimal": ","}),
    ],
)
def test_files_as_people_save_them(tmp_path, content, settings):
    utility = read(tmp_path, content, **settings)
    assert utility.data.subjects.tolist() == ["007", "7"]
    assert utility.data.alternatives.tolist() == ["NA", "café"]
    assert utility.matrix[:, 0].tolist() == [1.5, 2.25, 3, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "not UTF-8 text.*encoding"),
        (CLEAN.replace(",", ";").replace(".", ","), "'1,5' in rows 2, 3, 5.*decimal"),
        (
            CLEAN.replace("2.25", "").replace("\n", "\n\n", 1),
            "'price' is missing or not finite in row 4",
        ),
        (CLEAN.replace("2.25", "2,25"), "line 3"),
        (CLEAN.replace("price", "y"), "Two columns are named 'y'"),
        ("", "does not name columns"),
    ],
)
def test_faults_are_named_by_line(tmp_path, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(tmp_path, content)


def test_spreadsheets_will_not_run_labels(tmp_path):
    write_table(pd.DataFrame({"label": ["=1+1", "a"], "x": [-1.5, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "label,x\n'=1+1,-1.5\na,2.0\n"


def test_example_datasets():
    cracker = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
    assert repr(cracker) == "ChoiceData(136 subjects, 3292 occasions, 4 alternatives)"
    keys = {"subject": "tailnum", "occasion": "departure", "alternative": "destination"}
    flights = jc.ChoiceData.from_long(jc.datasets.flights(5, 3), chosen="chosen", **keys)
    assert repr(flights) == "ChoiceData(5 subjects, 15 occasions, 105 alternatives)"

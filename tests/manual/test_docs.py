"""The manual's examples, run as written but with short chains; and its links."""

import re
import tomllib
from pathlib import Path

import nested_logit  # registers the model that a page's configs name
import pytest
from short_chains import shorten

import jaxchoice as jc
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.workflow.config import config_from
from jaxchoice.workflow.sources import DataSource
from jaxchoice.workflow.sweeps.design import Cells, Design

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LINKED_PAGES = [*PAGES, ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/api/*.md"))]
# Their examples compile several samplers of their own.
SLOW_PAGES = "probit.md", "blp.md", "clustered.md", "results.md", "jax.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.name in SLOW_PAGES))
        for p in PAGES
        if blocks(p, "python")
    ],
    ids=lambda p: p.name,
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    shorten(monkeypatch)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    fits = [value for value in names.values() if isinstance(value, jc.Fit)]
    assert all(fit.summary()["mean"].notna().all() for fit in fits)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_the_toml_examples_are_valid(page):
    for tables in map(tomllib.loads, blocks(page, "toml")):
        if "sweep" in tables:
            assert not any(cell.error for cell in Cells(tables, Design(**tables["sweep"])))
        elif "model" in tables:
            assert config_from(tables).model.kind == tables["model"]["kind"]
        else:
            assert SamplerOptions(**tables["sampler"]) != SamplerOptions()


def test_the_excerpts_match_the_nested_logit():
    page, script = ROOT / "docs/extending.md", Path(nested_logit.__file__)
    excerpts, source = blocks(page, "py"), script.read_text("utf-8")
    assert excerpts
    assert [excerpt for excerpt in excerpts if excerpt not in source] == []
    assert blocks(page, "toml")[0] in script.with_suffix(".toml").read_text("utf-8")


@pytest.mark.parametrize("page", LINKED_PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_key_is_documented():
    text = "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in ("configs", "data"))
    keys = [*SamplerOptions.model_fields, *DataSource.model_fields, *Design.model_fields]
    assert [key for key in keys if f"`{key}`" not in text] == []

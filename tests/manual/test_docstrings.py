"""Every public function and class documents its arguments and its result, with an example.

A method's example goes on from its class's. They run as written, but with short chains.
"""

import inspect
import re
import textwrap
from functools import cached_property

import pydantic
import pytest
from families import TINY
from public import HOOKS, documented, methods, resolved
from short_chains import shorten

import jaxchoice as jc
from jaxchoice import extend
from jaxchoice.models.registry import own_results

PAGES = {path: page for page, path in documented()}


def entries(path):
    """A function, or a class and the members that users call."""
    yield path, (thing := resolved(path))
    hidden = set() if PAGES[path] == "extend" else HOOKS | set(vars(extend.FamilyResults))
    if thing is jc.Fit:
        hidden = set(own_results())
    for name, member in methods(thing) if inspect.isclass(thing) else []:
        if name not in hidden:
            yield f"{path}.{name}", member


def example(thing):
    blocks = re.findall(r"^ *```python\n(.*?)^ *```", thing.__doc__ or "", re.S | re.M)
    return "".join(map(textwrap.dedent, blocks))


def gaps(thing, needs_example):
    text = thing.__doc__ or ""
    if not text:
        yield "a docstring"
    if isinstance(thing, property | cached_property):
        return
    arguments = []
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        arguments = [name for name in signature.parameters if name not in ("self", "cls")]
        if signature.return_annotation is not None and not re.search("Returns:|Yields:", text):
            yield "Returns"
    elif issubclass(thing, pydantic.BaseModel):
        arguments = list(thing.model_fields)
    yield from (name for name in arguments if not re.search(rf"^ +\**{name}:", text, re.M))
    if needs_example and not example(thing):
        yield "an example"


def test_the_reference_lists_all_that_is_exported():
    exported = [getattr(jc, name) for name in jc.__all__ if name != "datasets"]
    exported += [getattr(jc.datasets, name) for name in jc.datasets.__all__]
    exported += [getattr(extend, k) for k in extend.__all__ if k not in ("Data", "Positive")]
    listed = list(map(resolved, PAGES))
    assert [thing for thing in exported if thing not in listed] == []
    members = {name.rpartition(".")[2] for path in PAGES for name, _ in entries(path)}
    assert {name for model, _ in TINY.values() for name in model.results_class.offered()} <= members


@pytest.mark.parametrize("path", PAGES)
def test_a_docstring_is_complete(path):
    # The tutorial is the example for the building blocks, and a record is shown where it is used.
    is_record = PAGES[path] == "pure-functions" and inspect.isclass(resolved(path))
    needs_example = PAGES[path] != "extend" and not is_record
    found = {name: list(gaps(thing, needs_example)) for name, thing in entries(path)}
    assert {name: missing for name, missing in found.items() if missing} == {}


def tier(path):
    """Each kind of model that an example samples costs a compilation."""
    code = "".join(example(thing) for _, thing in entries(path))
    if PAGES[path] == "pure-functions" or re.search(r"jc\.(sample|sweep|compare_|find_)", code):
        return pytest.mark.ci if path == "jaxchoice.Fit" else pytest.mark.slow
    return pytest.mark.ci


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "path", [pytest.param(path, marks=tier(path)) for path in PAGES if example(resolved(path))]
)
def test_the_examples_run(path, tmp_path, monkeypatch):
    shorten(monkeypatch)
    monkeypatch.chdir(tmp_path)
    (_, first), *others = entries(path)
    names = {"jc": jc}
    try:
        exec(compile(example(first), path, "exec"), names)
    except jc.InputError as error:
        if "bayesm" not in str(error):
            raise
        pytest.skip("R's bayesm, which has these data, is not installed")
    for name, member in others:
        exec(compile(example(member), name, "exec"), dict(names))

"""A program written against any release must keep working.

Each JSON file here lists what one release offered: names, arguments, config keys and flags. Never
edit one. To record a new release, run `.venv/bin/python tests/released/test_interface.py`.
"""

import dataclasses
import inspect
import json
import pkgutil
import sys
import typing
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import pydantic
import pytest
from public import FILTERED, HOOKS, documented

import jaxchoice as jc
from jaxchoice import cli
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.registry import _KINDS
from jaxchoice.results.economics.scenario import Scenario
from jaxchoice.workflow.holdout import Holdout
from jaxchoice.workflow.sources import DataSource
from jaxchoice.workflow.sweeps.design import Design

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
INTERNAL = {*FILTERED, *HOOKS}
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
REQUIRED = "required"


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxchoice")]
    names = {name for base in ours for name in vars(base) if not name.startswith(("_", "model_"))}
    fields = {field.name for field in dataclasses.fields(kind)} if is_dataclass(kind) else set()
    internal = set() if kind.__module__.endswith("protocol") else INTERNAL
    return sorted(names - fields - internal)


def is_dataclass(thing):
    return inspect.isclass(thing) and dataclasses.is_dataclass(thing)


def arguments(thing):
    """Each argument's name, kind and default; nothing for what cannot be called."""
    is_record = is_dataclass(thing) or (inspect.isclass(thing) and issubclass(thing, tuple))
    if isinstance(thing, cached_property) or not (inspect.isroutine(thing) or is_record):
        return []
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def keys(settings):
    """Each key of a table, with the words that it accepts."""

    def words(annotation):
        if typing.get_origin(annotation) is typing.Literal:
            return list(typing.get_args(annotation))
        return [word for part in typing.get_args(annotation) for word in words(part)]

    return {name: words(field.annotation) for name, field in settings.model_fields.items()}


def config_keys():
    tables = {
        "data": DataSource,
        "holdout": Holdout,
        "sampler": SamplerOptions,
        "sweep": Design,
        "scenario": Scenario,
    }
    for kind, model in _KINDS.items():
        if model.__module__.startswith("jaxchoice"):
            simulator = sys.modules[model.__module__].simulate
            tables[f"{kind} model"] = model
            tables[f"{kind} prior"] = model.model_fields["prior"].annotation
            tables[f"{kind} simulate"] = simulator.SimulationSettings
    assert all(issubclass(table, pydantic.BaseModel) for table in tables.values())
    return {name: keys(table) for name, table in tables.items()}


def flags():
    def of(command):
        parsed = command.assemble_argument_collection(default_parameter=cli.app.default_parameter)
        return sorted(flag for argument in parsed for flag in argument.names)

    return {name: of(cli.app[name]) for name in cli.app if not name.startswith("-")}


def interface():
    paths = [f"jaxchoice.{name}" for name in jc.__all__]
    paths += [f"jaxchoice.datasets.{name}" for name in jc.datasets.__all__]
    paths += [path for _, path in documented() if path not in paths]
    for path in list(paths):
        if inspect.isclass(kind := pkgutil.resolve_name(path)):
            paths += [f"{path}.{name}" for name in members(kind)]
    paths += [f"jaxchoice.cli.{name}" for name in flags()]
    names = {path: arguments(pkgutil.resolve_name(path)) for path in paths}
    return {"names": names, "keys": config_keys(), "flags": flags()}


def breaks_in(released, current):
    """Why a call that suited the released arguments could now fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(current)}
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
        elif now[name][1] != kind or (kind in POSITIONAL and now[name][0] != place):
            yield f"{name} has moved"
        elif default not in (REQUIRED, now[name][2]):
            yield f"{name} has another default"
    known = [name for name, _, _ in released]
    for name, (_, kind, default) in now.items():
        if name not in known and default == REQUIRED and not kind.startswith("VAR_"):
            yield f"{name} is newly required"


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_take_their_released_arguments(release):
    broken = {
        path: faults
        for path, released in RELEASES[release]["names"].items()
        if (faults := list(breaks_in(released, arguments(pkgutil.resolve_name(path)))))
    }
    assert broken == {}
    exported = {p.split(".")[1] for p in RELEASES[release]["names"] if p.count(".") == 1}
    assert exported <= set(jc.__all__)


@pytest.mark.parametrize("release", RELEASES)
def test_released_config_keys_are_still_taken(release):
    current = config_keys()
    for table, released in RELEASES[release]["keys"].items():
        for key, words in released.items():
            assert set(words) <= set(current[table][key]), (table, key)


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_are_still_taken(release):
    current = flags()
    for command, released in RELEASES[release]["flags"].items():
        assert set(released) <= set(current[command]), command


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda key, seed=1: 0, "data is gone"),
        (lambda data, key, seed=1: 0, "key has moved"),
        (lambda key, data, *, seed=1: 0, "seed has moved"),
        (lambda key, data, seed=2: 0, "seed has another default"),
        (lambda key, data, seed=1, *, nodes: 0, "nodes is newly required"),
    ],
)
def test_a_break_is_noticed(changed, fault):
    assert fault in breaks_in(arguments(lambda key, data, seed=1: 0), arguments(changed))


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in interface().items()
    )
    with (HERE / f"{version('jaxchoice')}.json").open("x") as file:
        file.write("{\n" + ",\n".join(parts) + "\n}\n")

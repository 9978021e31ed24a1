"""Writes docs/api.md from the docstrings. Run it with .venv/bin/python after changing one."""

import inspect
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxchoice as jc
from jaxchoice.workflow.config import Config
from jaxchoice.workflow.sweeps.tables import Sweep

PAGE = Path(__file__).parents[1] / "docs/api.md"
INTRODUCTION = """# API reference

What `import jaxchoice as jc` offers. The [pure functions](extending.md#pure-functions) have
their own list, and each model's page gives its keys and its results. This page is written by
`scripts/api_reference.py`.
"""
# Methods that other layers use, and that may change.
INTERNAL = {
    *("bind", "sections", "table", "design", "selectable", "formula", "choices", "chosen_rows"),
    *("outcome_probabilities", "subjects_in", "starts", "answered", "where", "of", "cell"),
    *("holdout_table", "source_table"),
}


def _entry(name: str, thing: Any) -> str:
    call = ""
    if inspect.isroutine(thing) and not isinstance(thing, cached_property):
        own = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
        call = str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))
    lines = []
    for line in (inspect.getdoc(thing) or "").splitlines():
        if line.startswith("    ") and line[4] != " ":
            key, _, text = line.strip().partition(": ")
            line = f"- `{key}`: {text}"
        lines.append("" if line in ("Args:", "Attributes:") else line.replace(" " * 8, "  "))
    text = "\n".join(lines).replace("\n\n\n", "\n\n")
    return f"**`{name}{call}`**\n\n{text}\n"


def _members(prefix: str, kind: type) -> list[str]:
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("jaxchoice")]
    names = dict.fromkeys(name for base in ours for name in vars(base) if name[0] != "_")
    return [
        _entry(f"{prefix}.{name}", member)
        for name in names
        if name not in INTERNAL and not name.startswith("model_")
        if inspect.isroutine(member := getattr(kind, name, None)) or isinstance(member, property)
        if inspect.getdoc(member)
    ]


def page() -> str:
    exported = {name: getattr(jc, name) for name in jc.__all__}
    parts = [INTRODUCTION, "## Functions\n"]
    parts += [_entry(f"jc.{k}", x) for k, x in exported.items() if inspect.isfunction(x)]
    classes = {k: x for k, x in exported.items() if inspect.isclass(x)}
    errors = {k: classes.pop(k) for k in list(classes) if issubclass(classes[k], Exception)}
    for name, kind in (classes | {"Config": Config, "Sweep": Sweep}).items():
        about = kind.__mro__[-2] if name == "Fit" else kind
        parts += [
            f"## {name}\n",
            _entry(name, about).replace("The base of `Fit`.", "A fitted model."),
        ]
        parts += _members(name, kind)
    parts += ["## Errors and warnings\n", *(_entry(f"jc.{k}", x) for k, x in errors.items())]
    parts += ["## Example datasets\n"]
    parts += [_entry(f"jc.datasets.{k}", getattr(jc.datasets, k)) for k in jc.datasets.__all__]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

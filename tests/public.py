"""What the API reference lists."""

import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILTERED = re.search(r'"!\^\((.*)\)\$"', (ROOT / "mkdocs.yml").read_text("utf-8"))[1].split("|")
# Only a model's author calls these, so only the page of building blocks lists them.
HOOKS = {"bind", "of", "sampler_defaults"}


def documented():
    """Each page's name, and the path of each function and class on it."""
    for page in sorted(ROOT.glob("docs/api/*.md")):
        for path in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.M):
            yield page.stem, path


def resolved(path):
    module, _, name = path.rpartition(".")
    return getattr(pkgutil.resolve_name(f"{module}:"), name)


def methods(kind):
    """The methods and properties that a class itself defines, or inherits from a private base."""
    own = [base for base in kind.__mro__ if base is kind or base.__name__.startswith("_")]
    for name, member in {k: v for base in own[::-1] for k, v in vars(base).items()}.items():
        if name.startswith(("_", "model_")) or name in FILTERED:
            continue
        if isinstance(member, property | cached_property) or inspect.isroutine(member):
            yield name, getattr(member, "__func__", member)

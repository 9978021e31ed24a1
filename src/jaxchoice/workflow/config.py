"""TOML configs."""

import os
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxchoice.data.files.text import read_text
from jaxchoice.data.kinds import Data
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.protocol import Model, Simulation
from jaxchoice.models.registry import model_from
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.workflow.holdout import Holdout
from jaxchoice.workflow.sources import DataSource

SECTIONS = ("data", "simulate", "holdout", "model", "prior", "sampler")
Tables = dict[str, Any]


@dataclass(frozen=True)
class Config:
    """A validated config. It has either `source` or `simulation`."""

    model: Model
    options: SamplerOptions
    source: DataSource | None
    simulation: dict[str, Any] | None
    holdout: Holdout | None = None
    summary: CredibleInterval = field(default_factory=CredibleInterval)

    def simulate(self) -> Simulation:
        """Simulate from [model], with any keys of [simulate.model] in place of its own."""
        if self.simulation is None:
            raise InputError("The config has no [simulate] table. Add one in place of [data].")
        settings = dict(self.simulation)
        own = settings.pop("model", {})
        if not isinstance(own, dict):
            raise InputError("[simulate] model must be a table. Write [simulate.model].")
        # Another kind of model may not share this one's keys, so it inherits none.
        table = own if "kind" in own else {"kind": self.model.kind} | self.model.table() | own
        return model_from({"model": table}).simulate(**settings)

    def data(self) -> Data:
        """The data, read or simulated."""
        return self.simulate().data if self.source is None else self.source.read()

    def split(self) -> tuple[Data, Data | None]:
        """The data to fit, and any that [holdout] keeps out."""
        return (self.data(), None) if self.holdout is None else self.holdout.split(self.data())

    def holdout_table(self) -> dict[str, Any]:
        """The [holdout] table, if there is one."""
        return {} if self.holdout is None else {"holdout": self.holdout.table()}

    def summary_table(self) -> dict[str, Any]:
        """The [summary] table, if it asks for another interval than the usual one."""
        return {} if self.summary.is_default else {"summary": self.summary.table()}

    def source_table(self) -> dict[str, Any]:
        """The table that says where the data came from."""
        if self.source is not None:
            return {"data": self.source.table()}
        return {} if self.simulation is None else {"simulate": self.simulation}


def read_config(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read a config, with overrides of the form "section.key=value". Any [sweep] is left aside."""
    return config_from(read_tables(path, overrides))


def read_tables(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Tables:
    """A config's tables, with the overrides made, and its data's path found from its own."""
    path = Path(path)
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it there.") from None
    _check_names(tables)
    return overridden(_from_folder(path.parent, tables), overrides)


def overridden(tables: Tables, overrides: Iterable[str]) -> Tables:
    """The tables, with changes of the form "section.key=value"."""
    for override in overrides:
        address, equals, text = override.partition("=")
        if not (equals and "." in address):
            raise InputError(f"'{override}' is not section.key=value, as in sampler.draws=2000.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:  # the shell has eaten the quotes of a string
            value = text
        set_key(tables, [part.strip() for part in address.split(".")], value)
    return tables


def _from_folder(folder: Path, node: Any, address: str = "") -> Any:
    """Put a folder before every data.path, those of a sweep included."""
    if isinstance(node, dict):
        node.update({k: _from_folder(folder, v, f"{address}.{k}") for k, v in node.items()})
    elif isinstance(node, list):
        return [_from_folder(folder, value, address) for value in node]
    elif isinstance(node, str) and address.endswith(".data.path"):
        return str(folder / Path(node).expanduser())
    return node


def _check_names(tables: Tables) -> None:
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"'{name}' stands outside any table. Put it under a [heading].")
        if name not in (known := (*SECTIONS, "summary", "sweep")):
            raise InputError(f"A config has no table [{name}]. {suggestion(name, known)}")


def config_from(tables: Tables) -> Config:
    """Validate a config's tables."""
    _check_names(tables)
    if ("data" in tables) == ("simulate" in tables):
        raise InputError("A config needs either a [data] or a [simulate] table. Give exactly one.")
    source = DataSource(**tables["data"]) if "data" in tables else None
    if source is not None and source.path is not None:
        source = source.model_copy(update={"path": str(Path(source.path).resolve())})
    options = SamplerOptions(**tables.get("sampler", {}))
    holdout = Holdout(**tables["holdout"]) if "holdout" in tables else None
    model = model_from(tables)
    options = options.with_defaults(model.sampler_defaults)
    summary = CredibleInterval(**tables.get("summary", {}))
    return Config(model, options, source, tables.get("simulate"), holdout, summary)


def set_key(tables: Tables, address: Sequence[str], value: Any) -> None:
    """Set a key within nested tables. `None` removes it."""
    *parents, key = address
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(
                f"'{'.'.join(address)}' sets a part of {parent}, which the config gives as one "
                f"value. Set all of it, as in {'.'.join(parents)}={{{key} = ...}}."
            )
    if value is None:
        tables.pop(key, None)
    else:
        tables[key] = value

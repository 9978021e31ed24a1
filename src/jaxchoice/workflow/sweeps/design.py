"""Expanding a [sweep] table into its fits, each with a config, seeds and a key."""

import copy
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import pydantic

from jaxchoice.data import archive
from jaxchoice.data.kinds import Data
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.protocol import Model, Simulation
from jaxchoice.settings import Count, Settings
from jaxchoice.workflow.config import SECTIONS, Config, Tables, config_from, set_key
from jaxchoice.workflow.questions import reading

MOST_SETTINGS, MOST_CELLS = 100_000, 1_000_000
MOST_BATCHED = 1024
# These change where a fit runs, and not what it is.
INCIDENTAL = {"device", "devices", "shard", "chain_layout", "checkpoint_seconds"}
NO_ANSWERS = (
    "A sweep does not answer [scenarios] or [questions]. Set keep_runs = true in [sweep], and put "
    "them to any of its runs with `jaxchoice ask`."
)
Address = tuple[str, ...]


class Design(Settings):
    """The keys of [sweep]. Each entry of `cells` is crossed with every combination in `grid`."""

    section: ClassVar[str] = "sweep"

    grid: dict[str, Any] = pydantic.Field(default_factory=dict)
    cells: list[dict[str, Any]] = pydantic.Field(default_factory=list)
    replications: Count = 1
    keep_runs: bool = False
    batch: Annotated[int, pydantic.Field(ge=1, le=MOST_BATCHED)] | None = None


@dataclass(frozen=True)
class Cell:
    """One fit. `key` is a hash of all that decides its result."""

    labels: dict[str, Any]
    replication: int
    key: str
    config: Config | None = None  # or else an `error`
    data: str | None = None  # the key of data that are read here and sent along
    error: str | None = None


def digest(*parts: Any) -> str:
    """A hash that is the same in every process."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:24]


def _flat(table: Mapping[str, Any], parents: Address = ()) -> Iterator[tuple[Address, Any]]:
    """Yield the address and the value of each config key that a table sets.

    TOML turns a bare dotted key into nested tables, which are walked here. A quoted key arrives
    whole, and its value replaces all that the config had there.
    """
    for key, value in table.items():
        address = (*parents, key) if parents else tuple(key.split("."))
        if isinstance(value, dict) and value and (parents or len(address) == 1):
            yield from _flat(value, address)
            continue
        whole = address in [("name",), ("model",), ("data",)]
        if address[0] == "summary":
            raise InputError("A sweep has one kind of interval. Set it in the [summary] table.")
        if address[0] in reading.TABLES:
            raise InputError(NO_ANSWERS)
        if not whole and address[0] not in SECTIONS:
            advice = suggestion(address[0], SECTIONS)
            raise InputError(f"[sweep] sets '{'.'.join(address)}', which is in no table. {advice}")
        if len(address) == 1 and not whole:
            raise InputError(f"[sweep] sets all of [{key}]. Name its keys, as in sampler.draws.")
        yield address, value


def _label(value: Any) -> Any:
    if isinstance(value, Model):
        value = {"kind": value.kind} | value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, Data | Simulation):
        raise InputError("A cell that brings its own data needs a name. Add the key 'name' to it.")
    return value if isinstance(value, str | int | float) else json.dumps(value, default=str)


class Cells:
    """The fits of a design, made as they are needed. Replications of a setting are adjacent."""

    def __init__(self, tables: Tables, design: Design, measure: str = "") -> None:
        self.design, self._tables, self._measure = design, tables, measure
        self.datasets: dict[str, Data | Simulation] = {}
        self._read: dict[Any, str] = {}
        grid = dict(_flat(design.grid))
        for address, values in grid.items():
            if not isinstance(values, list | tuple | range) or not len(values):
                name = ".".join(address)
                raise InputError(f"[sweep] grid needs a list of values for {name}, as in [1, 2].")
        count = max(len(design.cells), 1) * math.prod(map(len, grid.values()))
        if count > MOST_SETTINGS or count * design.replications > MOST_CELLS:
            raise InputError(
                f"[sweep] asks for {count:,} settings and {count * design.replications:,} fits. "
                f"The limits are {MOST_SETTINGS:,} and {MOST_CELLS:,}. Make it smaller."
            )
        self._settings: dict[str, tuple[dict[str, Any], dict[Address, Any], Any]] = {}
        for cell, values in itertools.product(
            design.cells or [{}], itertools.product(*grid.values())
        ):
            self._add(dict(_flat(cell)), dict(zip(grid, values, strict=True)))
        faults = [
            resolved for *_, resolved in self._settings.values() if isinstance(resolved, InputError)
        ]
        if len(faults) == count:
            raise faults[0]

    def _add(self, cell: dict[Address, Any], point: dict[Address, Any]) -> None:
        if both := cell.keys() & point.keys():
            name = ".".join(both.pop())
            raise InputError(f"[sweep] sets {name} in both grid and cells. Keep one.")
        title = cell.pop(("name",), None)
        shown = (cell if title is None else {("name",): title}) | point
        labels = {".".join(address): _label(value) for address, value in shown.items()}
        if digest(labels) in self._settings:
            raise InputError(f"[sweep] has the setting {labels} twice. Remove or rename one.")
        try:
            resolved: Any = self._resolve(cell | point)
        except InputError as error:
            resolved = error
        self._settings[digest(labels)] = labels, cell | point, resolved

    def _resolve(self, changes: dict[Address, Any]) -> tuple[Config, str | None]:
        tables, given = copy.deepcopy(self._tables), None
        for address, value in sorted(changes.items(), key=lambda change: len(change[0])):
            if isinstance(value, Model):
                tables.pop("prior", None)
                tables |= value.sections()
            elif isinstance(value, Data | Simulation):
                given = value
            else:
                set_key(tables, address, value)
        if given is not None:
            tables = {k: v for k, v in tables.items() if k != "data"} | {"simulate": {}}
        config = config_from(tables)
        if given is None and config.source is None:
            return config, None
        origin = id(given) if config.source is None else digest(config.source.table())
        if origin not in self._read:
            given = config.data() if given is None else given
            truth = given.truth.to_dict() if isinstance(given, Simulation) else None
            data = given.data if isinstance(given, Simulation) else given
            self._read[origin] = digest(archive.fingerprint(archive.to_dataset(data)), truth)
            self.datasets.setdefault(self._read[origin], given)
        return replace(config, simulation=None), self._read[origin]

    @property
    def device(self) -> str:
        """The [sampler] device that every setting has, or "auto" if they differ."""
        resolved = (found for *_, found in self._settings.values())
        names = {found[0].options.device for found in resolved if not isinstance(found, InputError)}
        return names.pop() if len(names) == 1 else "auto"

    def __len__(self) -> int:
        return len(self._settings) * self.design.replications

    def __iter__(self) -> Iterator[Cell]:
        for labels, changes, resolved in self._settings.values():
            for number in range(1, self.design.replications + 1):
                if isinstance(resolved, InputError):
                    yield Cell(labels, number, digest(labels, number), error=str(resolved))
                else:
                    yield self._seeded(labels, changes, resolved[0], resolved[1], number)

    def _seeded(
        self,
        labels: dict[str, Any],
        changes: dict[Address, Any],
        config: Config,
        data: str | None,
        number: int,
    ) -> Cell:
        """Make one replication of a setting, with seeds that do not depend on the other fits.

        Settings that differ only in their model or sampler get the same simulated data.
        """

        def seed(section: str, base_seed: int, *deciding: Any) -> int:
            if number == 1 and ((section, "seed") in changes or section == "holdout"):
                return base_seed
            return int(digest(section, base_seed, number, *deciding)[:15], 16)

        simulation, holdout, model = config.simulation, config.holdout, config.model.sections()
        if simulation is not None:
            unseeded = {key: value for key, value in simulation.items() if key != "seed"}
            simulation = unseeded | {"seed": seed("simulate", simulation.get("seed", 1), unseeded)}
        if holdout is not None:
            holdout = holdout.model_copy(update={"seed": seed("holdout", holdout.seed)})
        sampler_seed = seed("sampler", config.options.seed, simulation, data, model)
        # Naming the chains keeps a GPU from choosing others, so a fit is the same wherever it runs.
        settled = {"seed": sampler_seed, "chains": config.options.chains}
        options = config.options.model_copy(update=settled)
        config = replace(config, simulation=simulation, holdout=holdout, options=options)
        sampler = options.model_dump(exclude=INCIDENTAL)
        for newer in ("max_draws", "superchains"):
            if sampler[newer] is None:  # so that cells finished before the key existed still count
                del sampler[newer]
        if ("sampler", "device") in changes:  # settings that compare devices are different fits
            sampler["device"] = options.device
        reported = config.holdout_table() | config.summary_table()
        key = digest(simulation, data, reported, model, sampler, self._measure)
        return Cell(labels, number, key, config, data)

"""A run's progress on disk. Every file appears whole or not at all, and none is pickled.

Draws go in numbered files that are never rewritten. `state.npz` is replaced last, and lists the
files that belong to the run. Of the sampler and the states it holds only the arrays that differ
from a fresh start, since the same data and seed reproduce the others.
"""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxchoice.data.writing import whole_file
from jaxchoice.engine.chunks import Output
from jaxchoice.engine.draws import Numbers, Store
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Sampler

STATE = "state.npz"


class UnusableError(InputError):
    """Saved progress from which this run cannot go on."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause} Choose another folder, or start afresh with --overwrite (in Python, "
            "overwrite=True)."
        )


class Position(NamedTuple):
    """A point from which a run can go on."""

    sampler: Sampler
    states: list[PyTree]
    warmed: int = 0  # how many warm-up sweeps are done
    drawn: int = 0  # how many draws each chain has kept


def _layout(position: Position) -> list[str]:
    leaves = jax.tree.leaves_with_path((position.sampler, position.states[0]))
    return [f"{jax.tree_util.keystr(path)} {np.shape(leaf)}" for path, leaf in leaves]


class Checkpoint:
    """A folder of progress. `identity` is everything that decides the draws."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder, self.identity = folder, identity
        self.notes: dict[str, Any] = {}

    def _read(self, name: str) -> dict[str, np.ndarray]:
        try:
            with (self.folder / name).open("rb") as file, np.load(file) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            cause = error.strerror if isinstance(error, OSError) else "not whole"
            raise UnusableError(f"{self.folder / name} is damaged ({cause}).") from None

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        with whole_file(self.folder / name) as file:
            np.savez(file, allow_pickle=False, **arrays)

    def open(self) -> None:
        """Read the notes of any progress, and refuse it if it is another run's."""
        if not (self.folder / STATE).exists():
            return
        notes = json.loads(str(self._read(STATE)["notes"]))
        for setting, wanted in json.loads(json.dumps(self.identity)).items():
            if (saved := notes["identity"].get(setting)) != wanted:
                both = ", not ".join("none" if x is None else str(x) for x in (saved, wanted))
                shown = f" ({both})" if len(both) < 46 else ""
                raise UnusableError(
                    f"{self.folder.parent} holds a run that differs in its {setting}{shown}."
                )
        self.notes = notes

    def save(
        self, position: Position, fresh: Position, store: Store, notes: dict[str, Any]
    ) -> None:
        """Record a position, with the draws that are not yet on disk."""
        if not self.notes:  # another run's progress is given up only once this one has some
            for path in [self.folder / STATE, *self.folder.glob("draws-*.npz")]:
                path.unlink(missing_ok=True)
        starts, saved = self.notes.get("starts", []), self.notes.get("drawn", 0)
        if position.drawn > saved:
            piece, detailed = store.between(saved, position.drawn)
            flat = {
                f"{k}/{name}": x for k, part in piece._asdict().items() for name, x in part.items()
            }
            self._write(f"draws-{saved}.npz", flat | {"detailed": detailed})
            starts = [*starts, saved]
        notes = notes | {"identity": self.identity, "layout": _layout(fresh), "starts": starts}
        notes |= {"warmed": position.warmed, "drawn": position.drawn}
        current_leaves, fresh_leaves = (
            jax.tree.leaves((p.sampler, p.states)) for p in (position, fresh)
        )
        changed = {
            str(k): x
            for k, (x, y) in enumerate(zip(current_leaves, fresh_leaves, strict=True))
            if x is not y
        }
        self._write(STATE, changed | {"notes": json.dumps(notes)})
        self.notes = notes

    def position(self, fresh: Position) -> Position:
        """The saved position, with the arrays that were not saved taken from the `fresh` one."""
        if self.notes["layout"] != _layout(fresh):
            raise UnusableError(
                f"{self.folder} was written on another kind of device, or by another version of "
                "the sampler, so its chains cannot go on here. Nothing was changed, and a finished "
                "run there still opens."
            )
        saved = self._read(STATE)
        leaves, structure = jax.tree.flatten((fresh.sampler, fresh.states))
        sampler, states = jax.tree.unflatten(
            structure, [saved.get(str(k), x) for k, x in enumerate(leaves)]
        )
        return Position(sampler, states, self.notes["warmed"], self.notes["drawn"])

    def pieces(self) -> Iterator[tuple[int, Output, Numbers]]:
        """The saved draws, as arguments for `Store.put`."""
        for start in self.notes["starts"]:
            flat, piece = self._read(f"draws-{start}.npz"), Output({}, {}, {})
            detailed = flat.pop("detailed")
            for name, values in flat.items():
                part, variable = name.split("/", 1)
                getattr(piece, part)[variable] = values
            yield start, piece, detailed

"""A fitted model."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from jaxchoice.data import archive
from jaxchoice.data.files import write_table
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.registry import model_from
from jaxchoice.results import display, report, storage
from jaxchoice.results.figures import Figures

if TYPE_CHECKING:
    pass


class Fit(Figures):
    """What `sample` returns and `load` reads back. `Run` lists its attributes."""

    def report(self) -> str:
        """A self-contained HTML page: the verdict, the data as read, estimates and figures."""
        return report.page(self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder that `load` opens. An existing run is kept unless `overwrite`."""
        folder = Path(folder)
        storage.claim(folder, overwrite)
        config = {**self.source, **self.model.sections(), "sampler": self.options.table()}
        groups = {
            "posterior": self.posterior,
            "sample_stats": self.sample_stats,
            "subject_draws": self.subject_draws,
            "constant_data": archive.to_dataset(self.data),
        }
        if self.held_out is not None:
            groups["held_out_data"] = archive.to_dataset(self.held_out)
        with storage.staged(folder) as scratch:
            storage.write(scratch, groups, config, self.record)
            write_table(self._summary.reset_index(), scratch / storage.SUMMARY)

        # The draws are safe before any figure is attempted.
        storage.write_report(folder, self.report())

    def __repr__(self) -> str:
        return f"{display.headline(self)}\n{display.describe_fit(self)}"

    def _repr_html_(self) -> str:
        return report.fragment(self)


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a run folder."""
    groups, config, record = storage.read(Path(folder))
    try:
        return Fit(
            model_from(config),
            archive.from_dataset(groups["constant_data"]),
            SamplerOptions(**config["sampler"]),
            groups["posterior"],
            groups["subject_draws"],
            groups["sample_stats"],
            record,
            {name: config[name] for name in ("data", "simulate", "holdout") if name in config},
            archive.from_dataset(groups["held_out_data"]) if "held_out_data" in groups else None,
        )
    except KeyError as error:
        raise InputError(
            f"The run in {folder} lacks {error}. Restore it from a copy, or run it again."
        ) from None

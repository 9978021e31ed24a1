"""A fitted model."""

import os
from pathlib import Path

from jaxchoice.data import archive
from jaxchoice.data.writing import write_table
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.registry import model_from
from jaxchoice.results import display, report, storage
from jaxchoice.results.figures import Figures

SOURCE_TABLES = "data", "simulate", "holdout", "summary"


class Fit(Figures):
    """What `sample` returns and `load` reads back. `Run` lists its attributes."""

    def report(self) -> str:
        """A self-contained HTML page: the verdict, the data as read, estimates and figures."""
        return report.page(self)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write a run folder that `load` opens. An existing run is kept unless `overwrite`.

        Without the `report`, a small run is saved many times faster.
        """
        with storage.locked(folder := Path(folder)):
            storage.claim(folder, overwrite)
            write(self, folder, report)

    def __repr__(self) -> str:
        return f"{display.headline(self)}\n{display.describe_fit(self)}"

    def _repr_html_(self) -> str:
        return report.fragment(self)


def write(fit: Fit, folder: Path, with_report: bool = True) -> None:
    """Put a fit's files in a folder that the caller has locked and claimed."""
    config = {**fit.source, **fit.model.sections(), "sampler": fit.options.table()}
    groups = {
        "posterior": fit.posterior,
        "sample_stats": fit.sample_stats,
        "subject_draws": fit.subject_draws,
        "constant_data": archive.to_dataset(fit.data),
    }
    if fit.held_out is not None:
        groups["held_out_data"] = archive.to_dataset(fit.held_out)
    with storage.staged(folder) as scratch:
        storage.write(scratch, groups, config, fit.record)
        summary = fit.summary(**fit._configured_interval.table())
        write_table(summary.reset_index(), scratch / storage.SUMMARY)
    if with_report:  # the draws are safe before any figure is attempted
        storage.write_report(folder, fit.report())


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
            {name: config[name] for name in SOURCE_TABLES if name in config},
            archive.from_dataset(groups["held_out_data"]) if "held_out_data" in groups else None,
        )
    except KeyError as error:
        raise InputError(
            f"The run in {folder} lacks {error}. Restore it from a copy, or run it again."
        ) from None

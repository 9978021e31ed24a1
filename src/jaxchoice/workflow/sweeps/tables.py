"""A sweep's results, as tables by setting and by fit."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxchoice.errors import InputError
from jaxchoice.results.fit import Fit, load
from jaxchoice.results.warning_kinds import kinds_of
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.workflow.sweeps.design import Cell
from jaxchoice.workflow.sweeps.plots import summary_plot

RUNS = "runs"
DIAGNOSTICS = "mcse", "ess_bulk", "ess_tail", "r_hat"
TIMES = "seconds", "compile_seconds", "sampling_seconds"
SEEDS = "simulate_seed", "sampler_seed"
# How each column of the table sums up a setting's replications.
SUMMARIES = {
    "replications": ("mean", "size"),
    "truth": ("truth", "mean"),
    "mean": ("mean", "mean"),
    "sd": ("sd", "mean"),
    "bias": ("error", "mean"),
    "bias_se": ("error", "sem"),
    "rmse": ("squared", "mean"),
    "coverage": ("covered", "mean"),
    "r_hat": ("r_hat", "max"),
    "ess_bulk": ("ess_bulk", "min"),
}
SHOWN_FAILURES = 5
BETWEEN_KINDS = "; "


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `jaxchoice.sweep`. Each table starts with the columns named in `settings`.

    Attributes:
        table: A row for each setting and parameter, over the replications that succeeded. It has
            the averages of `truth`, `mean` and `sd`; the posterior mean's `bias`, `bias_se` and
            `rmse`; the intervals' `coverage`; the worst `r_hat` and `ess_bulk`; the counts
            `replications`, `failed` and `warned`; the averages of any measures and of `seconds`;
            and `warning_kinds`, such as "low ESS (3); high R-hat (1)", which counts the fits that
            had each kind of warning.
        estimates: A row for each fit and parameter, with its posterior summary and its `truth`.
        cells: A row for each fit, with its seeds, seconds, measures, `warnings`, any error,
            and its `warning_kinds`.
        settings: The config keys that the sweep varies, and "name" if settings have names.
        folder: The folder that holds the results, or `None` if they were not saved.
        interval: The kind of interval in `estimates`, whose coverage `table` gives.

    Examples:
        ```python
        study = {"simulate": {"beta": -1.0}, "model": {"kind": "logit", "utility": "price"}}
        results = jc.sweep(study, "runs/study", replications=2, keep_runs=True)
        print(results.table[["parameter", "bias", "coverage"]])
        ```
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    cells: pd.DataFrame
    settings: list[str]
    folder: Path | None
    interval: CredibleInterval = field(default_factory=CredibleInterval)

    @classmethod
    def of(
        cls,
        records: Iterable[tuple[Cell, dict[str, Any]]],
        folder: Path | None,
        interval: CredibleInterval | None = None,
    ) -> Self:
        """From every cell's record, in the design's order."""
        interval = interval or CredibleInterval()
        columns = ["mean", "sd", *interval.columns, *DIAGNOSTICS, "truth"]
        labels: list[dict[str, Any]] = []
        measures: dict[str, float] = {}
        rows, names, blocks, kinds = [], [], [], []
        for cell, record in records:
            labels += [cell.labels] * (cell.replication == 1)
            row = {"setting": len(labels) - 1, "replication": cell.replication, "key": cell.key}
            row |= {name: record.get(name) for name in ("error", *SEEDS, *TIMES)}
            measures |= record.get("measures", {})
            messages = record.get("warnings", [])
            row |= {"warnings": " ".join(messages)}
            kinds.append(BETWEEN_KINDS.join(kinds_of(messages, record.get("cautions", []))))
            rows.append(row | {("own", k): v for k, v in record.get("measures", {}).items()})
            fit_estimates = record.get("estimates", {"parameter": []})
            unknown = [np.nan] * len(fit_estimates["parameter"])
            names.append(fit_estimates["parameter"])
            blocks.append(np.array([fit_estimates.get(name, unknown) for name in columns], float).T)

        settings = pd.DataFrame(labels, range(len(labels)))
        taken = {*rows[0], *SUMMARIES, *settings, "parameter", "failed", "warned", "warning_kinds"}
        renamed = {
            ("own", name): f"measured {name}" if name in taken else name for name in measures
        }
        cells = pd.DataFrame(rows, dtype=object).rename(columns=lambda k: renamed.get(k, k))
        numbers = dict.fromkeys([*TIMES, *renamed.values()], float) | dict.fromkeys(SEEDS, "Int64")
        cells = cells.astype(numbers | {"setting": int, "replication": int})
        cells["warning_kinds"] = kinds
        estimates = cells.loc[cells.index.repeat(list(map(len, names))), ["setting", "replication"]]
        estimates["parameter"] = [name for fit_names in names for name in fit_names]
        estimates[columns] = np.concatenate(blocks)
        table = _summarise(estimates, cells, list(renamed.values()), interval)

        def labelled(frame: pd.DataFrame) -> pd.DataFrame:
            parts = settings.loc[frame["setting"]], frame.drop(columns="setting")
            return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

        return cls(*map(labelled, (table, estimates, cells)), list(settings), folder, interval)  # type: ignore[call-arg]

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each fit that failed, with its setting, its `replication` and its `error`."""
        return self.cells.loc[self.cells["error"].notna(), [*self.settings, "replication", "error"]]

    @property
    def warning_counts(self) -> pd.Series:
        """The number of fits that had each kind of warning, with the commonest first."""
        counts = _counted(self.cells["warning_kinds"])
        return pd.Series(counts, name="fits", dtype=int).rename_axis("kind")

    def fit(self, row: int) -> Fit:
        """Load one of the fits. The sweep must have been run with `out` and `keep_runs`.

        Args:
            row: The fit's row in `cells`, counted from zero.

        Returns:
            The saved fit.

        Raises:
            InputError: If that fit failed, or if the sweep kept no runs.

        Examples:
            ```python
            results.fit(0).summary()
            ```
        """
        key, error = self.cells.loc[row, ["key", "error"]]
        if pd.notna(error):
            raise InputError(f"That cell failed, so it has no run. {error}")
        if self.folder is None or not (self.folder / RUNS / key).exists():
            raise InputError("This sweep kept no runs. Run it again with out and keep_runs.")
        return load(self.folder / RUNS / key)

    def plot(self) -> Figure:
        """Plot the results, for up to 40 settings and 10 parameters.

        Returns:
            A figure with a row for each setting. Its panels show bias, root mean square error and
                coverage if true values are known, and otherwise the posterior means. Any held-out
                log score and the seconds for a fit follow.

        Examples:
            ```python
            results.plot().savefig("study.png")
            ```
        """
        return summary_plot(self.table, self.settings, self.interval)

    def __repr__(self) -> str:
        failures, lines = self.failures, []
        if len(failures):
            lines.append(f"Warning: {len(failures):,} of {len(self.cells):,} fits failed.")
            lines += [f"  {error}" for error in failures["error"].unique()[:SHOWN_FAILURES]]
        if warned := (self.cells["warnings"] != "").sum():
            lines.append(f"Warning: {warned:,} of {len(self.cells):,} fits have warnings.")
            lines += [f"  {kind}: {count:,}" for kind, count in self.warning_counts.items()]
        shown = self.table.dropna(axis=1, how="all")
        shown = shown.drop(columns=["failed", "warned", "warning_kinds"])
        text = shown.to_string(index=False, max_rows=60, float_format="{:.4g}".format, na_rep="-")
        return "\n".join([*lines, text])


def _counted(kinds: Iterable[str]) -> dict[str, int]:
    """How many fits had each kind of warning, given their entries in `warning_kinds`."""
    found = Counter(kind for entry in kinds if entry for kind in entry.split(BETWEEN_KINDS))
    return dict(found.most_common())


def _counts_in_words(kinds: Iterable[str]) -> str:
    return BETWEEN_KINDS.join(f"{kind} ({count})" for kind, count in _counted(kinds).items())


def _summarise(
    estimates: pd.DataFrame, cells: pd.DataFrame, measures: list[str], interval: CredibleInterval
) -> pd.DataFrame:
    truth, error = estimates["truth"], estimates["mean"] - estimates["truth"]
    low, high = interval.columns
    covered = (estimates[low] <= truth) & (truth <= estimates[high])
    scored = estimates.assign(error=error, squared=error**2, covered=covered * 1.0 + 0 * truth)
    table = scored.groupby(["setting", "parameter"], sort=False).agg(**SUMMARIES).reset_index()
    table["rmse"] **= 0.5
    flags = cells.assign(failed=cells["error"].notna(), warned=cells["warnings"] != "")
    totals = dict.fromkeys(["failed", "warned"], "sum") | dict.fromkeys(
        [*measures, "seconds"], "mean"
    )
    by_setting = flags.groupby("setting").agg(totals | {"warning_kinds": _counts_in_words})
    # A setting whose fits all failed keeps one row.
    table = table.merge(by_setting.reset_index(), "right", "setting")
    return table.assign(replications=table["replications"].fillna(0).astype(int))

"""Plain text for the terminal. Users' labels are printed as they are, never read as markup."""

import textwrap

import numpy as np
import pandas as pd

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import listing
from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS
from jaxchoice.results.fit import Fit


def labelled_lines(lines: dict[str, str]) -> str:
    """Labels and values in two columns."""
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {value}" for label, value in lines.items())


def _span(counts: np.ndarray) -> str:
    return str(counts[0]) if np.ptp(counts) == 0 else f"{counts.min()} to {counts.max()}"


def describe_data(data: ChoiceData) -> dict[str, str]:
    """Sizes, and the shares of the alternatives."""
    shares = pd.Series(np.bincount(data.choices(), minlength=len(data.alternatives)))
    shares = (shares / shares.sum()).set_axis(data.alternatives).sort_values(ascending=False)
    lines = {
        "Subjects": f"{len(data.subjects):,}",
        "Occasions": f"{len(data.occasions):,} ({_span(np.bincount(data.subject))} a subject)",
        "Alternatives": f"{len(shares):,} ({_span(np.bincount(data.occasion))} an occasion)",
        "Chosen": listing((f"{label} {share:.1%}" for label, share in shares.items()), 8),
    }
    if data.has_outside:
        lines["Outside option"] = str(data.alternatives[-1])
    return lines


def describe_fit(fit: Fit) -> str:
    """The verdict first, then the summary and the timings."""
    verdict = [
        textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False)
        for warning in fit.warnings
    ]
    good = f"Converged: R-hat < {LARGEST_R_HAT} and ESS >= {SMALLEST_ESS} for every parameter."
    formats = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    summary = fit.summary().rename_axis(None)
    table = summary.to_string(
        formatters={column: formats.get(column, "{:.4g}").format for column in summary},
        col_space=8,
        na_rep="-",
    )
    timing = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in fit.seconds.items())
    return "\n".join([*(verdict or [good]), "", table, "", f"{fit.record['device']}: {timing}"])

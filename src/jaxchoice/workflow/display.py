"""Plain text for the terminal. Users' labels are printed as they are, never read as markup."""

import textwrap

from jaxchoice.models.naming import groups_of
from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS
from jaxchoice.results.fit import Fit
from jaxchoice.results.integration import LARGEST_MOVE
from jaxchoice.results.storage import SUMMARY

# Hundreds of correlations would push the verdict off the screen.
LONG_GROUP, ROWS_OF_A_LONG_GROUP = 200, 10


def labelled_lines(lines: dict[str, str]) -> str:
    """Labels and values in two columns."""
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {value}" for label, value in lines.items())


def warning_lines(warning: str) -> str:
    """A warning, wrapped."""
    return textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False)


def describe_fit(fit: Fit) -> str:
    """The verdict first, then the summary and the timings."""
    verdict = list(map(warning_lines, fit.warnings))
    good = f"Converged: R-hat < {LARGEST_R_HAT} and ESS >= {SMALLEST_ESS} for every parameter."
    formats = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    summary = fit.summary().rename_axis(None)
    groups = summary.groupby(groups_of(summary.index))["mean"]
    hidden = (groups.transform("size") > LONG_GROUP) & (groups.cumcount() >= ROWS_OF_A_LONG_GROUP)
    summary = summary[~hidden]
    table = summary.to_string(
        formatters={column: formats.get(column, "{:.4g}").format for column in summary},
        col_space=8,
        na_rep="-",
    )
    if hidden.any():
        table += f"\n{hidden.sum():,} more rows are in {SUMMARY}."
    timing = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in fit.seconds.items())
    verdict = verdict or [good]
    check = fit.record.get("integration")
    if check and check["largest_move_in_sd"] <= LARGEST_MOVE:
        verdict.append(
            f"Integration: with {check['nodes']:,} nodes, no mean would move by more than about "
            f"{check['largest_move_in_sd']:.2f} sd."
        )
    return "\n".join([*verdict, "", table, "", f"{fit.record['device']}: {timing}"])

"""Plain text for the terminal. Users' labels are printed as they are, never read as markup."""

import json
import math
import textwrap
from collections.abc import Iterator
from functools import partial
from typing import Any

from jaxchoice.data.kinds import Data
from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS, r_hat_name, smallest_ess
from jaxchoice.results.reportable import Reportable
from jaxchoice.results.saved_answers import Question
from jaxchoice.results.storage import SUMMARY
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.summaries.naming import groups_of

# Hundreds of correlations would push the verdict off the screen.
LONG_GROUP, ROWS_OF_A_LONG_GROUP = 200, 10
FORMATS = {"mcse": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}


def labelled_lines(lines: dict[str, str]) -> str:
    """Labels and values in two columns."""
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {value}" for label, value in lines.items())


def warning_lines(warning: str) -> str:
    """A warning, wrapped."""
    return textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False)


def number(column: str, value: float) -> str:
    """One entry of a summary table, formatted to suit its column."""
    return "-" if math.isnan(value) else FORMATS.get(column, "{:.4g}").format(value)


def sizes(data: Data) -> str:
    """Such as '136 subjects, 3292 occasions, 4 alternatives'."""
    return repr(data).partition("(")[2].removesuffix(")")


def headline(fit: Reportable) -> str:
    """One line that names the model, the size of the data and the number of draws."""
    size = f"{fit.options.chains} chains of {fit.options.draws:,} draws"
    if fit.options.starts < fit.options.chains:
        size += f", in {fit.options.starts} superchains"
    return f"Fit of {fit.model.kind} to {sizes(fit.data)}: {size}"


def _dotted(table: dict[str, Any], parents: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{parents}{key}.")
        else:
            yield f"{parents}{key} = {json.dumps(value, ensure_ascii=False)}"


def question_in_words(question: Question) -> str:
    """Such as 'surplus, with scale.price.nabisco = 1.1'."""
    arguments = ", ".join(_dotted(question.arguments))
    return question.kind.replace("_", " ") + f", with {arguments}" * bool(arguments)


def timing(fit: Reportable) -> str:
    """The device, and the seconds of each stage."""
    stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in fit.seconds.items())
    return f"{fit.record['device']}: {stages}"


def sampling_troubles(fit: Reportable) -> list[str]:
    """The warnings that are not about how the input was read."""
    return [warning for warning in fit.warnings if warning not in fit.cautions]


def good_news(fit: Reportable) -> list[str]:
    """The checks that the run passed."""
    lines = []
    if not sampling_troubles(fit):
        # A run that was saved in the first format was judged by its bulk ESS alone.
        kinds = "bulk" if smallest_ess(fit.summary()) < SMALLEST_ESS else "bulk and tail"
        lines.append(
            f"Converged: {r_hat_name(fit.posterior)} < {LARGEST_R_HAT} and {kinds} ESS >= "
            f"{SMALLEST_ESS} for every parameter."
        )
    return lines + fit._results.passed_checks()


def describe_fit(fit: Reportable, interval: CredibleInterval | None = None) -> str:
    """The verdict first, then the summary and the timings."""
    summary = fit.summary(**(interval or fit._configured_interval).table()).rename_axis(None)
    groups = summary.groupby(groups_of(summary.index))["mean"]
    hidden = (groups.transform("size") > LONG_GROUP) & (groups.cumcount() >= ROWS_OF_A_LONG_GROUP)
    summary = summary[~hidden]
    table = summary.to_string(
        formatters={column: partial(number, column) for column in summary},
        col_space=8,
        na_rep="-",
    )
    if hidden.any():
        table += f"\n{hidden.sum():,} more rows are in {SUMMARY}."
    return "\n".join(
        [*map(warning_lines, fit.warnings), *good_news(fit), "", table, "", timing(fit)]
    )

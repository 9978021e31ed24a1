"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from rich import progress
from rich.console import Console


class Report(NamedTuple):
    """Reports progress. Call it with the stage and the count done, or have it `say` a line."""

    update: Callable[[str, int], None]
    say: Callable[[str], None]
    resize: Callable[[int], None]  # changes the count at which the work is done

    def __call__(self, stage: str, done: int) -> None:
        self.update(stage, done)


@contextmanager
def progress_bar(sweeps: int, show: bool) -> Iterator[Report]:
    """Show progress towards `sweeps` steps. A log file gets a line at every tenth, not a bar."""
    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    bar = progress.Progress(
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        transient=True,
        disable=not (show and live),
        refresh_per_second=2,
    )
    task, logged = bar.add_task("Starting", total=sweeps), -1

    def update(stage: str, done: int) -> None:
        nonlocal logged
        bar.update(task, description=stage, completed=done)
        if show and not live and 10 * done // sweeps > logged:
            logged, left = 10 * done // sweeps, bar.tasks[0].time_remaining
            console.out(f"{stage}: {done / sweeps:.0%}" + (f", {left:.0f} s left" if left else ""))

    def say(line: str) -> None:
        if show:
            console.out(line, highlight=False)

    def resize(total: int) -> None:
        nonlocal sweeps
        sweeps = total
        bar.update(task, total=total)

    report = Report(update, say, resize)
    if show and live:
        with bar:
            yield report
    else:
        yield report

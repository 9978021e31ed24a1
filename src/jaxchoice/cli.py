"""The command line. Commands import their work lazily, so that `--help` need not load JAX."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Literal

import cyclopts

from jaxchoice.errors import InputError
from jaxchoice.workflow.compilation_cache import keep_compiled_programs
from jaxchoice.workflow.process import OWN_PROCESS

app = cyclopts.App(
    name="jaxchoice",
    help="Bayesian choice models in JAX.",
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
)

Overrides = Annotated[
    list[str] | None,
    cyclopts.Parameter(
        name="--set",
        help="Replace config values, as section.key=value.",
        consume_multiple=True,
        json_list=False,
    ),
]
GO_ON = "A run or a sweep goes on if you repeat its command."
Overwrite = Annotated[bool, cyclopts.Parameter(help="Replace earlier output.")]
Interval = Annotated[
    Literal["equal_tailed", "hdi"] | None,
    cyclopts.Parameter(help="The kind of interval: equal-tailed, or highest-density."),
]
Probability = Annotated[
    float | None, cyclopts.Parameter(help="The probability of the interval, such as 0.99.")
]


@app.command
def run(
    config: Path,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    quiet: bool = False,
) -> None:
    """Fit a model, save the run and answer its questions. Run it again to resume or extend it.

    A finished run is not fitted again if only the config's scenarios or questions have changed.

    Args:
        config: A TOML file.
        out: The run folder. The default is runs/ and the config's name.
        quiet: Show no progress.
    """
    from jaxchoice.workflow import commands

    commands.run(config, out, overrides or [], overwrite, quiet)


@app.command
def ask(
    run: Path,
    config: Path | None = None,
    /,
    *,
    overrides: Overrides = None,
    overwrite: Annotated[
        bool, cyclopts.Parameter(help="Remove the answers that other files asked for.")
    ] = False,
) -> None:
    """Answer scenarios and questions from a saved run, with no refit, and update its report.

    Args:
        run: A run folder.
        config: A TOML file with scenarios and questions. It may be a whole config. The default is
            to repeat the questions that the run was asked before.
    """
    from jaxchoice.workflow import commands

    commands.ask(run, config, overrides or [], overwrite)


@app.command
def sweep(
    config: Path,
    /,
    *,
    out: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    quiet: bool = False,
) -> None:
    """Run every fit in a config's sweep table, and tabulate them. A rerun skips finished fits.

    Args:
        config: A TOML file.
        out: The sweep's folder. The default is runs/ and the config's name with "-sweep".
        workers: Start this many Dask workers on this machine, or at most one for each GPU.
        scheduler: The address of a Dask cluster to join.
        quiet: Show no progress.
    """
    from jaxchoice.workflow import commands

    commands.sweep(config, out, workers, scheduler, overrides or [], overwrite, quiet)


@app.command
def devices(config: Path | None = None, /, *, overrides: Overrides = None) -> None:
    """List the devices, and show which a run would use.

    Args:
        config: A TOML file. The default is the sampler's default settings.
    """
    from jaxchoice.workflow import commands

    commands.devices(config, overrides or [])


@app.command
def gputest(
    *models: str,
    chains: int = 64,
    minutes: float = 5.0,
    out: Path = Path("runs/gputest.csv"),
    overwrite: Overwrite = False,
) -> int:
    """Test a GPU: fit each model on it and on the CPU, compare their draws, and time both.

    The exit status is 1 if a model failed, and otherwise 3 if one was inconclusive.

    Args:
        models: The kinds of model to test, such as logit or blp. The default is all of them.
        chains: The number of chains on the GPU. The CPU runs four.
        minutes: The time after which a fit that has not converged is no longer extended.
        out: The CSV file to write the table to.
    """
    from jaxchoice.workflow.gpu_test import command

    return command.run(list(models), chains, minutes, out, overwrite)


@app.command
def examples(folder: Path = Path("configs"), /, *, overwrite: Overwrite = False) -> None:
    """Write the example configs.

    Args:
        folder: Where to put them.
    """
    from jaxchoice.workflow.examples import write_examples

    print(*(f"Wrote {path}" for path in write_examples(folder, overwrite)), sep="\n")


@app.command
def segments(
    config: Path,
    /,
    *counts: int,
    held_out: float = 0.2,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    quiet: bool = False,
) -> None:
    """Fit a mixture with several numbers of segments, and tabulate DIC, BIC and a held-out score.

    Args:
        config: A TOML file.
        counts: The numbers of segments to try. The default is 1 2 3 4.
        held_out: The share of the subjects that is kept out of the fits, and scored.
        out: The folder for the runs. The default is runs/ and the config's name with "-segments".
        quiet: Show no progress.
    """
    from jaxchoice.workflow import commands

    wanted = list(counts or range(1, 5))
    commands.segments(config, wanted, held_out, out, overrides or [], overwrite, quiet)


@app.command
def init(
    data: Path,
    /,
    *,
    out: Path | None = None,
    design: Path | None = None,
    sheet: str | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Inspect a data file, and write a config with guesses at how to read and model it.

    Args:
        data: The data file.
        out: The config to write. The default is the file's name with .toml, in this folder.
        design: For a survey with a row of answers for each respondent, its design file.
        sheet: The sheet or the R object, if the file has several.
    """
    from jaxchoice.workflow.drafting import command

    command.run(data, out, design, sheet, overwrite)


@app.command
def check(config: Path, /, *, overrides: Overrides = None) -> None:
    """Validate a config and its questions, and show how its data were read, without sampling.

    Args:
        config: A TOML file.
    """
    from jaxchoice.workflow import commands

    commands.check(config, overrides or [])


@app.command
def simulate(
    config: Path,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Write simulated data, their true values and a config that fits them.

    Args:
        config: A TOML file with a simulate table.
        out: The folder to write. The default is runs/ and the config's name with "-simulated".
    """
    from jaxchoice.workflow import commands

    commands.simulate(config, out, overrides or [], overwrite)


@app.command
def summary(
    run: Path, /, *, plots: bool = False, interval: Interval = None, probability: Probability = None
) -> None:
    """Show a saved run's warnings and estimates.

    Args:
        run: A run folder.
        plots: Also write its figures there, as PNG files.
    """
    from jaxchoice.workflow import commands

    commands.summary(run, plots, interval=interval, probability=probability)


@app.command
def predict(
    run: Path,
    data: Path | None = None,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    interval: Interval = None,
    probability: Probability = None,
) -> None:
    """Write choice probabilities, or forecasts of shares.

    Args:
        run: A run folder.
        data: A file laid out like the fitted data, with or without outcomes. The default is the
            fitted data.
        out: The CSV file to write. The default is predictions.csv in the run folder.
    """
    from jaxchoice.workflow import commands

    commands.predict(
        run, data, out, overrides or [], overwrite, interval=interval, probability=probability
    )


@app.command
def compare(
    *runs: Path,
    data: Path | None = None,
    unit: Literal["occasion", "subject"] | None = None,
    loo: Annotated[bool, cyclopts.Parameter(negative="--no-loo")] = True,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Score runs on the same data, with standard errors of their differences.

    Args:
        runs: Run folders.
        data: A file of held-out choices or shares. The default is what the runs' configs held out.
        unit: What is predicted. The default is an occasion, or for pick-any data a subject.
        loo: Also estimate leave-one-out scores on the fitted data.
        out: A CSV file to write the table to.
    """
    from jaxchoice.workflow import commands

    commands.compare(list(runs), data, unit, loo, out, overrides or [], overwrite)


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, 1 if the system failed it.

    As in a shell, it is 130 after Ctrl-C, and 141 if the output's reader has gone.
    """
    if arguments is None:  # run as a command, so it may change the process's environment
        OWN_PROCESS.set(True)
        keep_compiled_programs()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash a plain terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"Warning: {message}", file=sys.stderr
            )
            status = app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()  # so that a closed pipe is met here, and not as Python exits
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe, so discard what is still buffered.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, cyclopts.CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"Error: {error}. Check the path and the free space. {GO_ON}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"Interrupted. {GO_ON}", file=sys.stderr)
        return 130
    return status or 0

"""Each default sweep's kernel launches, host syncs and memory, from its optimised GPU program.

The chains are first warmed up on the CPU, so that their trajectories and loops
are as long as a real run's. That takes minutes, and is kept for the next time. These are counts, so
the machine need not be quiet.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import pandas as pd

from experiments.benchmarks.gpu import cards, launches, trips
from experiments.benchmarks.gpu.cases import CASES
from experiments.benchmarks.gpu.chunks import ENGINE_OPTIONS, Chunk, on_a_card
from experiments.common import OUT, report
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine.checkpoints import Checkpoint, Position
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import Runner
from jaxchoice.kernels import ghk
from jaxchoice.models.conjoint.density.routes import Routes

CHAINS, WARMUP, SWEEPS = 4, 100, 16


@contextmanager
def runnable_here() -> Iterator[None]:
    """Keep GHK's loop over the items, since a CPU takes many minutes to compile it written out.

    That loop's length is fixed, so it is not among those that `trips` names.
    """
    with mock.patch.object(ghk, "MOST_WRITTEN_OUT", 0):
        yield
    jax.clear_caches()


def warmed(kind: str, subjects: int | None) -> Position:
    """Chains whose arrays are laid out for a card, after a warm-up in the CPU's quicker forms."""
    model, data = CASES[kind](*[subjects] * bool(subjects))
    problem = model.bind(data)

    def start(*arguments: Any) -> Any:
        with forms_for("cpu" if kind == "eba" else "gpu"):
            return problem.start(*arguments)

    options = SamplerOptions(chains=CHAINS, warmup=WARMUP, draws=8, device="cpu")
    checkpoint = Checkpoint(OUT / "gpu" / f"{kind}-{subjects or 'paper'}", {})
    checkpoint.open()
    runner = Runner(
        SimpleNamespace(model=model, data=problem.data, start=start), options, checkpoint
    )
    fresh = runner.position
    if not checkpoint.notes.get("drawn"):
        runner.advance(options.draws, show_progress=False)
    position = checkpoint.position(fresh)
    if kind != "eba":
        return position
    # A CPU is far slower at the card's layout of these paths, so they are rearranged only now.
    routes = Routes.of(position.sampler.paths, len(data.subjects))
    return position._replace(sampler=replace(position.sampler, paths=routes))


def measure(kind: str, asked: argparse.Namespace) -> dict[str, float]:
    sampler, states, *_ = warmed(kind, asked.subjects)
    chunk = Chunk.of(sampler, states, SWEEPS)
    with runnable_here(), on_a_card().active():
        seen = trips.observed(chunk.traced().jaxpr, chunk)
    # With more chains, the loops are taken to be as long as those of four.
    many = [states[chain % CHAINS] for chain in range(asked.chains)]
    program = Chunk.of(sampler, many, SWEEPS).traced().jaxpr
    with on_a_card().active():
        compiled = cards.compiled_for(asked.card, trips.named(program), ENGINE_OPTIONS)
    counts, memory = launches.count(compiled.as_text(), seen), compiled.memory_analysis()
    if asked.explain:
        (OUT / "gpu" / f"{kind}.txt").write_text(compiled.as_text())
        print(f"{kind}: the program is in {OUT}/gpu/{kind}.txt\nlaunches  syncs")
        for place in counts.launches:
            mine = counts.launches[place] / SWEEPS, counts.syncs[place] / SWEEPS
            if any(mine):
                print(f"{mine[0]:8.0f} {mine[1]:6.1f} {place}")
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    jax.clear_caches()
    return {
        "launches": counts.launches.total() / SWEEPS,
        "syncs": counts.syncs.total() / SWEEPS,
        "MB": sum(sizes) / 2**20,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.gpu", description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="MODEL", help=", ".join(CASES))
    parser.add_argument("--card", choices=cards.CARDS, default="A100")
    parser.add_argument("--chains", type=int, default=CHAINS)
    parser.add_argument("--subjects", type=int, help="in place of the paper's number")
    parser.add_argument("--explain", action="store_true", help="list the counts loop by loop")
    asked = parser.parse_args()
    if unknown := set(asked.kinds) - set(CASES):
        parser.error(f"there is no model '{unknown.pop()}'. Choose from {', '.join(CASES)}.")
    rows = {kind: measure(kind, asked) for kind in asked.kinds or CASES}
    report(f"gpu_{asked.card}_{asked.chains}", pd.DataFrame(rows).T.rename_axis("model"))

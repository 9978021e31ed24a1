"""Warm-up and sampling, for any model."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Int
from threadpoolctl import threadpool_limits

from jaxchoice.engine.chunks import Chains, Output, Plan, draw_shapes, total_bytes
from jaxchoice.engine.devices import choose_device, working_on
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.progress import progress_bar
from jaxchoice.models.protocol import Draws, Locating, Problem

# Chunks are kept about this short, so that the progress bar moves and Ctrl-C is heard.
CHUNK_SECONDS = 2.0


@dataclass(frozen=True)
class RawRun:
    """Unlabelled draws on the host."""

    population: Draws
    details: Draws
    stats: Draws
    detailed_draws: Int[np.ndarray, " detailed"]
    seconds: dict[str, float]
    device: str
    working_bytes: int


def warmup_windows(warmup: int) -> Iterator[range]:
    """Windows of sweeps between retunings: short at first, when the chains move most."""
    start = 0
    while start < warmup:
        stop = min(start + int(np.clip(start // 2, 5, max(50, warmup // 20))), warmup)
        yield range(start, stop)
        start = stop


def memory_needed(problem: Problem, options: SamplerOptions) -> dict[str, int]:
    """Bytes for the data on the device, and for the kept draws on the host."""
    with working_on(choose_device(options.device)):
        sampler, states = problem.start(options.method, 1, np.random.default_rng(options.seed))
        population, details = map(total_bytes, draw_shapes(sampler, states[0]))
    return {
        "data": total_bytes(sampler),
        "draws": options.chains * options.draws * population,
        "subject draws": options.chains * options.subject_draws_per_chain(details) * details,
    }


def run_chains(problem: Problem, options: SamplerOptions, show_progress: bool) -> RawRun:
    """Warm up, then sample with all tuning fixed."""
    device = choose_device(options.device)
    layout = options.chain_layout
    # On CPU, threads beat vmap, under which every loop waits for the slowest chain.
    vmapped = layout == "vmap" or (layout == "auto" and device.platform != "cpu")
    total = options.warmup + options.draws * options.thin
    with (
        working_on(device),
        # Chains already fill the cores, and idle BLAS threads spin on them.
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(options.chains) as pool,
        progress_bar(total, show_progress) as report,
    ):
        started = time.perf_counter()
        report("Compiling", 0)
        chains = Chains(options.seed, options.chains, device, vmapped)
        rng = np.random.default_rng(options.seed)
        sampler, states = problem.start(options.method, options.chains, rng)
        if isinstance(sampler, Locating):
            report("Searching", 0)
            sampler, states = sampler.locate(states, rng, partial(_spread, pool, device))
        chains.load(sampler, states)
        for window in warmup_windows(options.warmup):
            sweep = np.array(window)
            plan = Plan(sweep, np.ones_like(sweep), 2 / (sweep + 10) ** 0.6, sweep < 0)
            stats = _execute(chains, plan, pool, lambda done: report("Warming up", done)).stats
            chains.load(*chains.sampler.adapt(chains.states(), stats, window.stop / options.warmup))
        warmed = time.perf_counter()

        draw = np.arange(options.draws)
        kept = options.subject_draws_per_chain(chains.detail_bytes)
        detailed = np.arange(1, kept + 1) * options.draws // kept - 1
        first, sweeps = options.warmup + draw * options.thin, np.full(draw.size, options.thin)
        plan = Plan(first, sweeps, np.zeros(draw.size), np.isin(draw, detailed))
        output = _execute(chains, plan, pool, lambda done: report("Sampling", done))
    seconds = {
        "compile": chains.compile_seconds,
        "warmup": warmed - started - chains.compile_seconds,
        "sampling": time.perf_counter() - warmed,
    }
    name = "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"
    return RawRun(*output, detailed, seconds, name, chains.working_bytes())


def _spread(pool: ThreadPoolExecutor, device: Any, work: Callable, items: Iterable) -> list:
    def run(item: Any) -> Any:
        with working_on(device):
            return work(item)

    return list(pool.map(run, items))


def _execute(
    chains: Chains, plan: Plan, pool: ThreadPoolExecutor, report: Callable[[int], None]
) -> Output:
    """Run a plan of any length in chunks, streaming each into arrays on the host."""
    whole = Output({}, {}, {})
    lengths = len(plan.first), int(plan.detailed.sum()), len(plan.first)
    start, length = 0, min(10, chains.slots)
    while start < len(plan.first):
        began = time.perf_counter()
        piece = Plan(*(column[start : start + length] for column in plan))
        offsets = start, plan.detailed[:start].sum(), start
        for kept, new, size, at in zip(
            whole, chains.advance(piece, pool), lengths, offsets, strict=True
        ):
            for name, values in new.items():
                if name not in kept:
                    kept[name] = np.empty((len(values), size, *values.shape[2:]), values.dtype)
                kept[name][:, at : at + values.shape[1]] = values
        report(int(piece.first[-1] + piece.sweeps[-1]))
        start += length
        pace = (time.perf_counter() - began) / len(piece.first)
        length = int(np.clip(CHUNK_SECONDS / pace, 1, chains.slots))
    return whole

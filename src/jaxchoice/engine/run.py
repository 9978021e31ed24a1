"""Warm-up and sampling, for any model."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxchoice._xla.contexts import one_blas_thread, working_on
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine import memory
from jaxchoice.engine.checkpoints import Checkpoint, Position, UnusableError
from jaxchoice.engine.chunks import Chains, Output
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.draws import Numbers, Store, detailed_draws
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.programs import Plan, draw_shapes, total_bytes
from jaxchoice.engine.progress import Report, progress_bar
from jaxchoice.errors import InputError
from jaxchoice.models.dry_run import density_of
from jaxchoice.models.protocol import Dividing, Draws, Locating, Problem, Sampler, Settled, Settling

# Chunks are kept about this short, so that the progress bar moves and Ctrl-C is heard.
CHUNK_SECONDS = 2.0
# With more rows than this, float32's rounding error in a log likelihood is comparable to the change
# that one MCMC move makes in it.
MOST_FLOAT32_ROWS = 5_000_000


@dataclass(frozen=True)
class RawRun:
    """A run's draws on the host, before their axes are named, with its times and its device."""

    population: Draws
    details: Draws
    stats: Draws
    draws: int
    detailed_draws: Numbers
    seconds: dict[str, float]
    device: str
    working_bytes: int
    settled: Settled | None = None


def warmup_windows(warmup: int) -> Iterator[range]:
    """Windows of sweeps between retunings: short at first, when the chains move most."""
    start = 0
    while start < warmup:
        stop = min(start + int(np.clip(start // 2, 5, max(50, warmup // 20))), warmup)
        yield range(start, stop)
        start = stop


def _refuse_float32(problem: Problem, options: SamplerOptions) -> None:
    if reason := problem.model.needs_float64:
        fault = f"is not offered for '{problem.model.kind}': {reason}"
    elif len(problem.data.attributes) > MOST_FLOAT32_ROWS:
        fault = f"is too coarse for more than {MOST_FLOAT32_ROWS:,} rows of data"
    elif options.warmup + options.draws * options.thin >= 2**31:
        fault = "cannot count this many iterations"
    else:
        return
    raise InputError(f'[sampler] precision = "float32" {fault}. Use "float64".')


def first_states(
    problem: Problem, options: SamplerOptions, rng: np.random.Generator
) -> tuple[Sampler, list[PyTree]]:
    """The sampler that the options name, and each chain's state before any search."""
    if options.method != "nuts":
        return problem.start(options.method, options.chains, rng)
    from jaxchoice.models import nuts  # BlackJAX takes a while to import

    return nuts.start(density_of(problem), options.chains, rng)


class Runner:
    """A problem's chains. Making one checks the settings and the memory, but samples nothing."""

    def __init__(
        self, problem: Problem, options: SamplerOptions, checkpoint: Checkpoint | None = None
    ) -> None:
        self._began = time.perf_counter()
        self.options, self.placement, self._checkpoint = options, Placement.of(options), checkpoint
        if options.precision == "float32":
            _refuse_float32(problem, options)
        memory.refuse_unpaddable(problem.data)
        self._rng = np.random.default_rng(options.seed)
        with working_on(self.placement.devices[0]):
            self._fresh = Position(*first_states(problem, options, self._rng))
        if options.shard == "data" and not isinstance(self._fresh.sampler, Dividing):
            raise InputError(
                f"This sampler of '{problem.model.kind}' cannot split its data over devices. Set "
                '[sampler] shard = "chains".'
            )
        self._now, self._started, self._store = self._fresh, False, Store(0, np.zeros(0, int))
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self._chains = Chains(options.seed, options.chains, self.placement)
        self.needs(options.draws).refuse_if_too_large(self.placement)

    @property
    def position(self) -> Position:
        """The sampler and the chains' states, as far as the run has come."""
        return self._now

    def needs(self, draws: int, compiled: int | None = None) -> memory.Needs:
        """The memory for a run of this length."""
        options, position = self.options.model_copy(update={"draws": draws}), self._now
        return memory.Needs.of(
            position.sampler, position.states[0], options, self.placement, compiled
        )

    def advance(self, draws: int, show_progress: bool) -> RawRun:
        """Warm up if need be, then sample with all tuning fixed until each chain has `draws`."""
        options, self._saved = self.options, time.perf_counter()
        with (
            working_on(self.placement.devices[0]),
            one_blas_thread(),
            ThreadPoolExecutor(memory.threads(options)) as self._pool,
            progress_bar(options.warmup + draws * options.thin, show_progress) as report,
        ):
            try:
                if self._started:
                    self._began = time.perf_counter()
                else:
                    self._start(draws, report)
                self._warm_up(report)
                self._sample(draws, report)
            except KeyboardInterrupt:
                self._save()
                raise
            self._save()
        return RawRun(
            *self._store.arrays,
            *(draws, self._store.detailed, dict(self.seconds)),
            *(self.placement.name, self._chains.working_bytes(), self._settled),
        )

    @property
    def _settled(self) -> Settled | None:
        sampler = self._now.sampler
        return sampler.settled() if isinstance(sampler, Settling) else None

    def _start(self, draws: int, report: Report) -> None:
        checkpoint = self._checkpoint
        if checkpoint is not None and checkpoint.notes:
            self._resume(checkpoint, draws)
        elif isinstance(self._now.sampler, Locating):
            report("Searching", 0)
            self._now = Position(
                *self._now.sampler.locate(self._now.states, self._rng, self._spread)
            )
            if (settled := self._settled) and settled.remark:
                report.say(settled.remark)
        self._started, self._goal = True, draws
        report("Compiling", self._now.warmed + self._now.drawn * self.options.thin)
        self._chains.load(*self._now[:2])
        self.needs(draws, self._chains.working_bytes()).refuse_if_too_large(self.placement)
        self._reach(self._now, "warmup")

    def _resume(self, checkpoint: Checkpoint, draws: int) -> None:
        self._now = checkpoint.position(self._fresh)
        self.seconds = dict(checkpoint.notes["seconds"])
        if self._now.drawn > draws:
            raise UnusableError(
                f"{checkpoint.folder.parent} already has {self._now.drawn:,} draws in each chain. "
                f"Set draws to at least that."
            )
        self._store = self._empty_store(draws)
        missing = self._store.between(0, self._now.drawn)[1]
        for start, piece, detailed in checkpoint.pieces():
            self._store.put(start, piece, detailed)
            missing = np.setdiff1d(missing, detailed)
        if missing.size:
            raise UnusableError(
                f"{checkpoint.folder.parent} kept other subject draws than these settings need. "
                f"Do not raise subject_draws or lower draws."
            )

    def _spread(self, work: Callable, items: Iterable) -> list:
        def run(item: Any) -> Any:
            with working_on(self.placement.devices[0]), forms_for(self.placement.forms):
                return work(item)

        return list(self._pool.map(run, items))

    def _warm_up(self, report: Report) -> None:
        warmup, no_details = self.options.warmup, np.zeros(0, int)
        for window in warmup_windows(warmup):
            if window.start < self._now.warmed:
                continue
            store = Store(len(window), no_details)
            for piece in self._pieces(window):
                plan = Plan(piece, np.ones_like(piece), 2 / (piece + 10) ** 0.6, piece < 0)
                stats = self._chains.advance(plan, self._pool).stats
                store.put(piece[0] - window.start, Output({}, {}, stats), no_details)
                report("Warming up", int(piece[-1]) + 1)
            states, stats = self._chains.states(), store.arrays.stats
            sampler, states = self._now.sampler.adapt(states, stats, window.stop / warmup)
            self._chains.load(sampler, states)
            self._reach(Position(sampler, states, window.stop), "warmup")

    def _empty_store(self, draws: int) -> Store:
        bytes_per_draw = total_bytes(draw_shapes(self._now.sampler, self._now.states[0])[1])
        kept = self.options.model_copy(update={"draws": draws}).subject_draws_per_chain(
            bytes_per_draw
        )
        return Store(draws, detailed_draws(draws, kept))

    def _sample(self, draws: int, report: Report) -> None:
        warmup, thin, store = self.options.warmup, self.options.thin, self._store
        if store.length != draws or not self._now.drawn:
            store = self._empty_store(draws)
            store.put(0, *self._store.between(0, self._now.drawn))
            self._store, self._goal = store, draws
        for piece in self._pieces(range(self._now.drawn, draws)):
            detailed, drawn = np.isin(piece, store.detailed), int(piece[-1]) + 1
            plan = Plan(warmup + piece * thin, np.full(piece.size, thin), 0.0 * piece, detailed)
            store.put(piece[0], self._chains.advance(plan, self._pool), piece[detailed])
            self._reach(self._now._replace(states=self._chains.states(), drawn=drawn), "sampling")
            report("Sampling", warmup + drawn * thin)

    def _pieces(self, numbers: range) -> Iterator[np.ndarray]:
        """Cut a range into chunks, each sized by how long the last one took."""
        start, length = numbers.start, min(10, self._chains.slots)
        while start < numbers.stop:
            began, piece = time.perf_counter(), np.arange(start, min(start + length, numbers.stop))
            yield piece
            pace = (time.perf_counter() - began) / piece.size
            start, length = (
                start + length,
                int(np.clip(CHUNK_SECONDS / pace, 1, self._chains.slots)),
            )

    def _reach(self, position: Position, stage: str) -> None:
        """Record a new position and the time taken, and save a checkpoint if one is due.

        The position changes in one assignment, so an interruption never finds it half updated.
        """
        self._now, clock_time = position, time.perf_counter()
        compiling, self._chains.compile_seconds = self._chains.compile_seconds, 0.0
        self.seconds["compile"] += compiling
        self.seconds[stage] += clock_time - self._began - compiling
        self._began = clock_time
        if clock_time - self._saved >= self.options.checkpoint_seconds:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None and self._started:
            notes = {"seconds": self.seconds, "goal": self._goal}
            self._checkpoint.save(self._now, self._fresh, self._store, notes)
        self._saved = time.perf_counter()

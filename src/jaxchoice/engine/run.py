"""Warm-up and sampling, for any model."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxchoice._xla.contexts import one_blas_thread, working_on
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine import batches, layout, memory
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


class _Reached(NamedTuple):
    """A `Position` whose states stay on their devices until they are asked for."""

    sampler: Sampler
    states: Callable[[], list[PyTree]]
    warmed: int
    drawn: int

    @classmethod
    def at(cls, position: Position) -> "_Reached":
        return cls(position.sampler, lambda: position.states, position.warmed, position.drawn)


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
    """The sampler that the options name, and the state at each start before any search."""
    if options.method != "nuts":
        return problem.start(options.method, options.starts, rng)
    from jaxchoice.models import nuts  # BlackJAX takes a while to import

    return nuts.start(density_of(problem), options.starts, rng)


def _building_device(placement: Placement) -> jax.Device:
    """Where to build the sampler. Data that are to be split may not fit on any one card."""
    if placement.shard == "data":
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend="cpu")[0]
    return placement.devices[0]


def blas_threads(placement: Placement) -> AbstractContextManager:
    """Limit BLAS while chains run on the CPU. Beside a GPU, retuning can use the idle cores."""
    return one_blas_thread() if placement.on_cpu else nullcontext()


class Runner:
    """A problem's chains. Making one checks the settings and the memory, but samples nothing.

    Its `options` are the given ones with the chains and superchains settled, as `layout` describes.
    """

    def __init__(
        self, problem: Problem, options: SamplerOptions, checkpoint: Checkpoint | None = None
    ) -> None:
        self._began = batches.clock()
        self._problem, self._asked, self._checkpoint = problem, options, checkpoint
        if options.precision == "float32":
            _refuse_float32(problem, options)
        memory.refuse_unpaddable(problem.data)
        self._started, self._store = False, Store(0, np.zeros(0, int))
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
        self._resuming = checkpoint is not None and bool(checkpoint.notes)
        if checkpoint is not None and checkpoint.notes:
            self._set_up(layout.as_begun(options, checkpoint.notes))
        else:
            self._set_up(layout.for_new_run(options, problem.model, Placement.of(options)))
        while self._shrink_to_fit(self.needs(self.options.draws)):
            pass

    def _set_up(self, settled: layout.Layout) -> None:
        self.layout, self.options = settled, settled.options
        options, member = self.options, batches.current_member()
        self.placement = placement = batches.placed(Placement.of(options))
        self._rng = np.random.default_rng(options.seed)
        forms = placement.forms or placement.devices[0].platform
        with working_on(_building_device(placement)), forms_for(forms):
            sampler, starts = first_states(self._problem, options, self._rng)
        if options.shard == "data" and not isinstance(sampler, Dividing):
            raise InputError(
                f"This sampler of '{self._problem.model.kind}' cannot split its data over devices. "
                'Set [sampler] shard = "chains".'
            )
        self._fresh = self._at_starts(sampler, starts)
        self._now = _Reached.at(self._fresh)
        self._chains = (
            Chains(options.seed, options.chains, placement)
            if member is None
            else batches.BatchedChains(member, options, placement)
        )

    def _at_starts(self, sampler: Sampler, starts: list[PyTree]) -> Position:
        return Position(sampler, [starts[c % len(starts)] for c in range(self.options.chains)])

    def _shrink_to_fit(self, needs: memory.Needs) -> bool:
        """Begin again with fewer chains, if the engine chose too many for the memory.

        Returns whether it did. If it may not, a run that is too large is refused.
        """
        excess = needs.share(self.placement) / memory.PLANNED_SHARE
        if excess > 1 and self.layout.chosen and not self._resuming:
            most = max(int(self.options.chains / excess), 1)
            smaller = layout.for_new_run(self._asked, self._problem.model, self.placement, most)
            if smaller.options.chains < self.options.chains:
                self._set_up(smaller)
                return True
        needs.refuse_if_too_large(self.placement)
        return False

    @property
    def position(self) -> Position:
        """The sampler and the chains' states, as far as the run has come."""
        now = self._now
        return Position(now.sampler, now.states(), now.warmed, now.drawn)

    def needs(self, draws: int, compiled: int | None = None) -> memory.Needs:
        """The memory for a run of this length."""
        options, position = self.options.model_copy(update={"draws": draws}), self.position
        return memory.Needs.of(
            position.sampler, position.states[0], options, self.placement, compiled
        )

    def advance(self, draws: int | None, show_progress: bool) -> RawRun:
        """Warm up if need be, then sample with all tuning fixed until each chain has `draws`.

        With `None`, that is the `draws` of the options, which may rise if compiling shows that the
        GPU has room for fewer chains than were chosen.
        """
        self._saved = batches.clock()
        with (
            working_on(self.placement.devices[0]),
            blas_threads(self.placement),
            ThreadPoolExecutor(memory.threads(self.options)) as self._pool,
            progress_bar(self._sweeps(draws), show_progress) as report,
        ):
            try:
                if self._started:
                    self._began = batches.clock()
                else:
                    self._start(draws, report)
                draws = draws or self.options.draws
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

    def _sweeps(self, draws: int | None) -> int:
        return self.options.warmup + (draws or self.options.draws) * self.options.thin

    def _start(self, asked_draws: int | None, report: Report) -> None:
        checkpoint, draws = self._checkpoint, asked_draws or self.options.draws
        if remark := layout.in_words(self.layout):
            report.say(remark)
        if checkpoint is not None and self._resuming:
            self._resume(checkpoint, draws)
        elif isinstance(self._now.sampler, Locating):
            report("Searching", 0)
            starts = self._fresh.states[: self.options.starts]
            located = self._now.sampler.locate(starts, self._rng, self._spread)
            self._now = _Reached.at(self._at_starts(*located))
            if (settled := self._settled) and settled.remark:
                report.say(settled.remark)
        # A checkpoint would fix the layout, so a chosen one is saved only once it is known to fit.
        self._started, self._goal = not self.layout.chosen, draws
        report("Compiling", self._now.warmed + self._now.drawn * self.options.thin)
        self._chains.load(self._now.sampler, self._now.states())
        if self._shrink_to_fit(self.needs(draws, self._chains.working_bytes())):
            report.say("The compiled program shows that so many chains would not fit in memory.")
            report.resize(self._sweeps(asked_draws))
            self._start(asked_draws, report)
            return
        self._started = True
        self._reach(self._now, "warmup")

    def _resume(self, checkpoint: Checkpoint, draws: int) -> None:
        self._now = _Reached.at(checkpoint.position(self._fresh))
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
            states, stats = self._chains.snapshot()(), store.arrays.stats
            sampler, states = self._now.sampler.adapt(states, stats, window.stop / warmup)
            self._chains.load(sampler, states)
            self._reach(_Reached.at(Position(sampler, states, window.stop)), "warmup")

    def _empty_store(self, draws: int) -> Store:
        bytes_per_draw = total_bytes(draw_shapes(self._now.sampler, self._now.states()[0])[1])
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
            self._reach(self._now._replace(states=self._chains.snapshot(), drawn=drawn), "sampling")
            report("Sampling", warmup + drawn * thin)

    def _pieces(self, numbers: range) -> Iterator[np.ndarray]:
        """Cut a range into chunks, each sized by how long the last one took."""
        start, length = numbers.start, min(10, self._chains.slots)
        while start < numbers.stop:
            began, piece = batches.clock(), np.arange(start, min(start + length, numbers.stop))
            yield piece
            start += length
            length = self._chains.next_length(piece.size, batches.clock() - began)

    def _reach(self, position: _Reached, stage: str) -> None:
        """Record a new position and the time taken, and save a checkpoint if one is due.

        The position changes in one assignment, so an interruption never finds it half updated.
        """
        self._now, clock_time = position, batches.clock()
        compiling, self._chains.compile_seconds = self._chains.compile_seconds, 0.0
        self.seconds["compile"] += compiling
        self.seconds[stage] += clock_time - self._began - compiling
        self._began = clock_time
        if clock_time - self._saved >= self.options.checkpoint_seconds:
            self._save()

    def _save(self) -> None:
        if self._checkpoint is not None and self._started:
            notes: dict[str, Any] = {"seconds": self.seconds, "goal": self._goal}
            notes |= {"chosen": self.layout.chosen} if self.layout.chosen else {}
            self._checkpoint.identity |= layout.identity_of(self.options)
            self._checkpoint.save(self.position, self._fresh, self._store, notes)
        self._saved = batches.clock()

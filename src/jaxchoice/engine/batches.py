"""Several fits whose chunks run together, as one program that is vectorised over them.

Each fit runs the ordinary code in a thread of its own, so it has its own data, seed, tuning,
targets and errors. The threads only hold the fits' places: one runs at a time, until it needs a
chunk. When all are waiting, those with arrays of the same shapes get their chunks from a single
call.
"""

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxchoice._xla.platforms import chosen_forms, forms_for
from jaxchoice.engine import memory, programs
from jaxchoice.engine.chunks import Chains, Output, stack, wanted
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.programs import Plan, Program, seed_words
from jaxchoice.models.protocol import Sampler

Result = TypeVar("Result")
# Chunks cannot be sized by the clock, since the fits must agree on them. They have at most about
# this many sweeps, so that Ctrl-C is heard.
CHUNK_SWEEPS = 50
# Rather than compile again as fits drop out, a program runs with up to this many times the fits
# that it is needed for. Copies of the last fill the gaps.
MOST_PADDING = 4

_member: contextvars.ContextVar["Member | None"] = contextvars.ContextVar("member", default=None)


class _Cancelled(BaseException):
    """Ends a fit whose batch has been given up. No handler of the fit's own errors catches it."""


class Member:
    """One fit of a batch, and the thread that runs it."""

    def __init__(self, work: Callable[[], Any], batch_size: int) -> None:
        self.batch_size, self.result = batch_size, Future[Any]()
        self.waiting: tuple[BatchedChains, Plan] | None = None
        self.reply: tuple[int, Output] | BaseException | None = None
        self.idle_seconds, self._cancelled = 0.0, False
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        arguments = self._live, work, chosen_forms()
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=arguments, daemon=True
        )

    def _live(self, work: Callable[[], Any], forms: str | None) -> None:
        _member.set(self)
        try:
            with forms_for(forms):
                self.result.set_result(work())
        except BaseException as error:
            self.result.set_exception(error)
        finally:
            self._paused.release()

    def resume(self) -> None:
        """Let the fit run until it needs another chunk, or ends."""
        self.waiting = None
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._go.release()
        self._paused.acquire()

    def wait_for(self, chains: "BatchedChains", plan: Plan) -> tuple[int, Output]:
        """In the fit's own thread, pause until the batch has run the plan or its first slots."""
        if not self._cancelled:
            self.waiting, began = (chains, plan), time.perf_counter()
            self._paused.release()
            self._go.acquire()
            self.idle_seconds += time.perf_counter() - began
        reply, self.reply = _Cancelled() if self._cancelled else self.reply, None
        if isinstance(reply, BaseException):
            raise reply
        assert reply is not None
        return reply

    def cancel(self) -> None:
        """End the fit when it next needs a chunk, and wait for that."""
        self._cancelled = True
        self._go.release()
        with suppress(RuntimeError):  # it may not have started
            self._thread.join()


def current_member() -> Member | None:
    """The fit that this thread runs, if it is one of a batch."""
    return _member.get()


def clock() -> float:
    """The time in seconds. For a fit in a batch, it counts only that fit's share of the work."""
    member = current_member()
    return time.perf_counter() - (member.idle_seconds if member else 0.0)


def placed(placement: Placement) -> Placement:
    """Where this thread's chains run. In a batch, they are vectorised on the first device."""
    if current_member() is None:
        return placement
    return replace(placement, devices=placement.devices[:1], vmapped=True, shard=None)


class BatchedChains(Chains):
    """Chains that leave it to their batch to put them on the device and to run their chunks."""

    def __init__(self, member: Member, options: SamplerOptions, placement: Placement) -> None:
        super().__init__(options.seed, options.chains, placement)
        self.member, self.placement, self._options = member, placement, options
        self.words = stack([seed_words(options.seed, chain) for chain in range(options.chains)])
        self._one_loop, self._at_once = True, options.chains * member.batch_size
        self.own_bytes = 0

    def load(self, sampler: Sampler, states: list[PyTree]) -> None:
        self._size_chunks(sampler, states[0])
        stacked = stack(states)
        self.sampler = sampler
        # The states, with an axis for the chains. Once they have run, they are on the device.
        self.fetch: Callable[[], PyTree] = lambda: stacked
        self.shapes = self.placement, self.slots, programs.signature((sampler, stacked))

    def memory_share(self) -> float:
        """The share of the memory that this fit is expected to take."""
        state, options = self._on_host(self.fetch())[0], self._options
        return memory.Needs.of(self.sampler, state, options, self.placement).share(self.placement)

    def working_bytes(self) -> int:
        return self.own_bytes

    def next_length(self, last_length: int, seconds: float) -> int:
        return int(np.clip(CHUNK_SWEEPS // self._options.thin, 1, self.slots))

    def snapshot(self) -> Callable[[], list[PyTree]]:
        fetch = self.fetch
        return cache(lambda: self._on_host(fetch()))

    def _run(self, plan: Plan, pool: ThreadPoolExecutor) -> tuple[int, Output]:
        return self.member.wait_for(self, plan)


class _SameShapes:
    """The programs for fits of one shape, and the arrays of those that ran last, on the device."""

    def __init__(self, placement: Placement) -> None:
        self.most_fits: int | None = None  # that a call may take, once one has proved too large
        self._placement = placement
        self._programs: dict[int, Program] = {}
        self._leaves: dict[tuple[int, ...], tuple[tuple, jax.Array]] = {}
        self._fetches: list[Callable] = []

    def _put(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self._placement.devices[0])

    def _load(self, lanes: list[BatchedChains]) -> None:
        """Stack the fits on the device. Their data stay there from one retuning to the next."""
        flat = [jax.tree.leaves(chains.sampler) for chains in lanes]
        kept, self._leaves, self._states, stacked = self._leaves, {}, None, []
        for leaves in zip(*flat, strict=True):
            key = tuple(map(id, leaves))
            # The leaves are kept alive here, so that Python cannot reuse their ids.
            self._leaves[key] = kept.get(key) or (leaves, self._put(np.stack(leaves)))
            stacked.append(self._leaves[key][1])
        self._samplers = jax.tree.unflatten(jax.tree.structure(lanes[0].sampler), stacked)
        self._words = self._put(np.stack([chains.words for chains in lanes]))
        self._states = self._put(stack([chains.fetch() for chains in lanes]))

    def run(self, group: list[BatchedChains], plan: Plan) -> list[Output] | None:
        """Each fit's output, or `None` if so many do not fit in memory, which sets `most_fits`."""
        most = min(MOST_PADDING * len(group), self.most_fits or MOST_PADDING * len(group))
        width = min((w for w in self._programs if len(group) <= w <= most), default=len(group))
        lanes, padded = group + group[-1:] * (width - len(group)), group[0].padded(plan)
        with self._placement.active():
            if [chains.fetch for chains in lanes] != self._fetches:
                self._fetches = []
                self._load(lanes)
            arguments = self._samplers, self._words, self._states, padded
            if width not in self._programs:
                program, seconds = programs.compiled(self._placement, (), *arguments, batched=True)
                for chains in group:
                    chains.compile_seconds += seconds / len(group)
                limit = memory.PLANNED_SHARE * memory.device_bytes(self._placement.devices[0])
                if width > 1 and program.working_bytes > limit:
                    self.most_fits = max(int(width * limit / program.working_bytes), 1)
                    return None
                self._programs[width] = program
            states, output = self._programs[width].run(*arguments)
            output = wanted(output, plan, axis=2)
        self._states, on_host = states, cache(lambda: jax.device_get(states))

        def own_states(number: int) -> PyTree:
            return jax.tree.map(lambda x: x[number], on_host())

        for number, chains in enumerate(group):
            chains.fetch = partial(own_states, number)
            chains.own_bytes = self._programs[width].working_bytes // width
        self._fetches = [chains.fetch for chains in lanes]
        return [jax.tree.map(lambda x, k=k: x[k], output) for k in range(len(group))]


def _run_chunk(shared: _SameShapes, requests: list[tuple[BatchedChains, Plan]]) -> None:
    """Run the slots that all the plans have in common, and give each fit its reply."""
    if (most := shared.most_fits) and len(requests) > most:
        for start in range(0, len(requests), most):
            _run_chunk(shared, requests[start : start + most])
        return
    group, began = [chains for chains, _ in requests], time.perf_counter()
    # A plan ends at its first detailed slot, so only the last slot in common can be detailed.
    length = min(len(plan.first) for _, plan in requests)
    plans = [plan.part(slice(length)) for _, plan in requests]
    joint = plans[0]._replace(detailed=np.any([plan.detailed for plan in plans], axis=0))
    try:
        outputs = shared.run(group, joint)
    except Exception as error:
        if len(group) == 1:
            group[0].member.reply = error
            return
        # Halving finds a fit that is to blame, and also helps if the device ran out of memory.
        for half in (requests[: len(group) // 2], requests[len(group) // 2 :]):
            _run_chunk(shared, half)
        return
    finally:
        for chains in group:
            chains.member.idle_seconds -= (time.perf_counter() - began) / len(group)
    if outputs is None:
        _run_chunk(shared, requests)
        return
    for chains, plan, output in zip(group, plans, outputs, strict=True):
        details = jax.tree.map(lambda x, p=plan: x[:, : p.detailed.sum()], output.details)
        chains.member.reply = length, output._replace(details=details)


def _serve(members: list[Member], by_shapes: dict[Any, _SameShapes]) -> None:
    """Run a chunk for the fits that are furthest behind, so that all keep in step."""
    requests = [member.waiting for member in members if member.waiting]
    for unused in by_shapes.keys() - {chains.shapes for chains, _ in requests}:
        del by_shapes[unused]
    earliest = min(plan.first[0] for _, plan in requests)
    groups: dict[Any, list[tuple[BatchedChains, Plan]]] = {}
    for chains, plan in requests:
        if plan.first[0] == earliest:
            key = chains.shapes, plan.sweeps[0], plan.gain[0]
            groups.setdefault(key, []).append((chains, plan))
    for (shapes, *_), group in groups.items():
        _run_chunk(by_shapes.setdefault(shapes, _SameShapes(group[0][0].placement)), group)


def together(works: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
    """Call functions that each run a fit, and yield each one's number and result as it ends.

    As many fits run at once as the memory allows, and the others follow when those have ended. An
    error in a fit's chunk is raised in that fit alone, whose function should catch it.
    """
    queue = deque((number, Member(work, len(works))) for number, work in enumerate(works))
    running: dict[int, Member] = {}
    by_shapes: dict[Any, _SameShapes] = {}
    try:
        while queue or running:
            if running:
                _serve(list(running.values()), by_shapes)
                for member in running.values():
                    if member.reply is not None:
                        member.resume()
            else:
                taken = share = 0.0
                while queue and (not taken or taken + share <= memory.PLANNED_SHARE):
                    number, member = queue.popleft()
                    running[number] = member
                    member.resume()
                    if member.waiting:
                        share = member.waiting[0].memory_share()
                        taken += share
            for number in [k for k, member in running.items() if member.result.done()]:
                yield number, running.pop(number).result.result()
    finally:
        for member in running.values():
            member.cancel()

"""Running a sweep's fits on a Dask cluster."""

import itertools
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

from jaxchoice._xla.backends import chosen_platforms
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.data.kinds import Data
from jaxchoice.engine.devices import find_devices
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Simulation
from jaxchoice.workflow.config import Config
from jaxchoice.workflow.process import with_cpu
from jaxchoice.workflow.sweeps.design import Cell
from jaxchoice.workflow.sweeps.fitting import Job, Outcome, failure, run_batch

if TYPE_CHECKING:
    from distributed import Client, SpecCluster
    from distributed.deploy import Cluster

LOOPBACK = "127.0.0.1"
# This many queued batches keep a large cluster busy, and a huge sweep cannot swamp the scheduler.
MOST_QUEUED = 1024
CONNECT_SECONDS = 20
LOST = "The connection to the Dask scheduler was lost"
KILLED = "It killed every worker that tried it. Give the workers more memory."


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'Workers need Dask. In a checkout, run pip install ".[dask]"; or leave out --workers '
            "and --scheduler to run here."
        ) from None
    return distributed


def worker_environments(
    workers: int, gpus: int, visible: str | None, platforms: str = ""
) -> list[dict[str, str]]:
    """Each worker's environment. A worker sees one GPU, since JAX takes most of a GPU's memory.

    `visible` and `platforms` are this process's CUDA_VISIBLE_DEVICES and JAX_PLATFORMS.
    """
    if not gpus:
        return [{"JAX_PLATFORMS": "cpu"}] * workers
    cards = visible.split(",") if visible else map(str, range(gpus))
    # A worker with a card may still be sent a fit that asks for the CPU.
    shared = {"JAX_PLATFORMS": with_cpu(platforms)} if platforms else {}
    return [shared | {"CUDA_VISIBLE_DEVICES": card.strip()} for card in cards][: min(workers, gpus)]


def local_cluster(workers: int, device: str) -> "SpecCluster":
    """Processes on this machine, which listen on loopback alone and serve no dashboard."""
    distributed = _distributed()
    from jaxchoice.workflow.sweeps.spawning import EnvironmentFirstNanny

    gpus = [] if device == "cpu" else [d for d in find_devices(device) if d.platform != "cpu"]
    quiet = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    worker_options = {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    environments = worker_environments(
        workers, len(gpus), os.environ.get("CUDA_VISIBLE_DEVICES"), ",".join(chosen_platforms())
    )
    return distributed.SpecCluster(
        {
            number: {
                "cls": EnvironmentFirstNanny,
                "options": quiet | worker_options | {"env": environment},
            }
            for number, environment in enumerate(environments)
        },
        {"cls": distributed.Scheduler, "options": quiet},
        silence_logs=logging.ERROR,
    )


@contextmanager
def connected(
    workers: int | None, scheduler: "str | Cluster | None", device: str
) -> Iterator["Client"]:
    """A client of a new local cluster, or of an existing one, which is left running."""
    distributed = _distributed()
    with ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(local_cluster(workers, device))
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check that it is "
                "running, and that the address is like tcp://host:8786."
            ) from None
        yield stack.enter_context(client)


def _same(data: Data | Simulation) -> Data | Simulation:
    return data


def _batch_outcomes(
    configs: Sequence[Config], given: Data | Simulation | None, job: Job
) -> list[tuple[int, Outcome]]:
    return list(run_batch(configs, given, job))


def capacity(client: "Client") -> tuple[int, bool]:
    """How many workers there are now, and whether one of them, taken as typical, has a GPU."""
    try:
        has_gpu = client.submit(on_gpu, pure=False).result()
    except CancelledError:
        raise ConnectionError(LOST) from None
    except Exception:  # each fit will report what is wrong with the worker
        has_gpu = False
    return max(len(client.nthreads()), 1), has_gpu


def outcomes(
    client: "Client",
    batches: Iterable[list[Cell]],
    datasets: Mapping[str, Data | Simulation],
    job: Job,
) -> Iterator[tuple[Cell, Outcome]]:
    """Yield each batch's fits as it ends. The scheduler gives a lost worker's to the others."""
    distributed, batches = _distributed(), iter(batches)
    finished, waiting = distributed.as_completed(loop=client.loop), {}
    # As tasks, data are sent once, and can be made again if their only worker dies.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sent = {key: client.submit(_same, data, pure=False) for key, data in datasets.items()}

    def submit(some: Iterable[list[Cell]]) -> None:
        for cells in some:
            configs, given = [cell.config for cell in cells], sent.get(cells[0].data or "")
            future = client.submit(_batch_outcomes, configs, given, job, pure=False)
            waiting[future.key] = cells
            finished.add(future)

    submit(itertools.islice(batches, MOST_QUEUED))
    for future in finished:
        cells = waiting.pop(future.key)
        try:
            yield from [(cells[number], outcome) for number, outcome in future.result()]
        except CancelledError:
            raise ConnectionError(LOST) from None
        except Exception as error:
            if len(cells) > 1:  # one fit may be to blame, so each is tried alone
                submit([cell] for cell in cells)
            elif isinstance(error, distributed.KilledWorker):
                yield cells[0], failure(KILLED)
            else:
                yield cells[0], failure(error)
        future.release()
        submit(itertools.islice(batches, 1))

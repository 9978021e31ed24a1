"""Running a sweep's fits on a Dask cluster."""

import itertools
import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

from jaxchoice._xla.backends import chosen_platforms
from jaxchoice.data.kinds import Data
from jaxchoice.engine.devices import find_devices
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Simulation
from jaxchoice.workflow.process import with_cpu
from jaxchoice.workflow.sweeps.design import Cell
from jaxchoice.workflow.sweeps.fitting import Job, Outcome, failure, run_cell

if TYPE_CHECKING:
    from distributed import Client, SpecCluster
    from distributed.deploy import Cluster

LOOPBACK = "127.0.0.1"
# This many queued fits keep a large cluster busy, and a huge sweep cannot swamp the scheduler.
MOST_QUEUED = 1024
CONNECT_SECONDS = 20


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


def outcomes(
    client: "Client", cells: Iterable[Cell], datasets: Mapping[str, Data | Simulation], job: Job
) -> Iterator[tuple[Cell, Outcome]]:
    """Yield each fit as it ends. The scheduler gives a lost worker's fits to the others."""
    distributed, cells = _distributed(), iter(cells)
    finished, waiting = distributed.as_completed(loop=client.loop), {}
    # As tasks, data are sent once, and can be made again if their only worker dies.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        sent = {key: client.submit(_same, data, pure=False) for key, data in datasets.items()}

    def submit(count: int) -> None:
        for cell in itertools.islice(cells, count):
            future = client.submit(
                run_cell, cell.config, sent.get(cell.data or ""), job, pure=False
            )
            waiting[future.key] = cell
            finished.add(future)

    submit(MOST_QUEUED)
    for future in finished:
        try:
            outcome = future.result()
        except CancelledError:
            raise ConnectionError("The connection to the Dask scheduler was lost") from None
        except distributed.KilledWorker:
            outcome = failure("It killed every worker that tried it. Give the workers more memory.")
        except Exception as error:
            outcome = failure(error)
        yield waiting.pop(future.key), outcome
        future.release()
        submit(1)

"""Starting a Dask worker with its own environment. Import this only if Dask is installed.

A new worker imports the user's script first, and only then applies the `env` of its `Nanny`. By
then the script may have started JAX on every card. Dask's `pre-spawn-environ` does not help: it is
one setting for all workers, it gives way to variables that are set already, and it stays in this
process's environment.
"""

import asyncio
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dask.config
from distributed import Nanny, Status

# A process inherits this one's environment, so only one worker may be spawned at a time.
_spawning = threading.Lock()
POLL_SECONDS = 0.01


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables.keys() - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)


class EnvironmentFirstNanny(Nanny):
    """A `Nanny` whose worker has `env` from its first instruction, after a restart too."""

    def __init__(self, *arguments: Any, env: dict[str, str], **options: Any) -> None:
        super().__init__(*arguments, env=env, **options)
        self._own_variables = env

    async def instantiate(self) -> Status:
        while not _spawning.acquire(blocking=False):
            await asyncio.sleep(POLL_SECONDS)
        try:
            # A forked worker would have the environment, and the JAX, of an older process.
            spawned = {"distributed.worker.multiprocessing-method": "spawn"}
            with _environment(self._own_variables), dask.config.set(spawned):
                starting = asyncio.ensure_future(super().instantiate())
                # The next worker need not wait while this one imports its modules.
                while not starting.done() and self.pid is None:
                    await asyncio.wait([starting], timeout=POLL_SECONDS)
        finally:
            _spawning.release()
        return await starting

"""The command line's cache of compiled programs. This module does not load JAX."""

import os
import platform
import shutil
import time
from contextlib import suppress
from pathlib import Path

import platformdirs

from jaxchoice.data.locks import can_lock

MOST_BYTES = 2**29
# JAX keeps each program in one file, and rewrites another whenever it uses that program.
PROGRAM, LAST_USE = "-cache", "-atime"
# A machine's empty folder is removed once it is too old for any job to be still using it.
ABANDONED_SECONDS = 30 * 24 * 3600


def _last_use(program: Path) -> Path:
    return program.with_name(program.name.removesuffix(PROGRAM) + LAST_USE)


def trim(cache: Path, most_bytes: int) -> None:
    """Delete the programs that were used longest ago, until all machines' together fit a limit."""
    programs = []
    for program in cache.glob(f"*/*{PROGRAM}"):
        with suppress(OSError):  # another machine may be trimming too
            stamp = _last_use(program) if _last_use(program).exists() else program
            programs.append((stamp.stat().st_mtime, program.stat().st_size, program))
    total = 0
    for _, size, program in sorted(programs, reverse=True):
        total += size
        if total > most_bytes:
            with suppress(OSError):
                program.unlink()
                _last_use(program).unlink()
    for folder in set(cache.glob("*/")) - {program.parent for *_, program in programs}:
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(folder)


def keep_compiled_programs() -> None:
    """Turn on JAX's cache on disk, for this process and its workers, unless the user has set it."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # A program is compiled for one processor, and a cluster's machines may share a home. So each
    # has a folder of its own. JAX limits that folder alone, and `trim` limits them all.
    cache = platformdirs.user_cache_path("jaxchoice")
    folder = cache / platform.node()
    with suppress(OSError, ValueError):
        most_bytes = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", MOST_BYTES))
        if most_bytes > 0:  # JAX takes -1 for no limit, and 0 for no cache
            trim(cache, most_bytes)
        folder.mkdir(parents=True, exist_ok=True)
        # Without real locks, a killed job would leave a lock file that delays every compilation.
        if can_lock(folder):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(most_bytes)

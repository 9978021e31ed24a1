"""How much of the machine's memory this process may use.

Containers and job schedulers set their limits through Linux's control groups. SLURM puts a process
in a task's group, inside a step's, inside the job's, and a limit on any of them applies.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# The file that holds a group's limit, by the type of file system: version 1, and version 2.
LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
# Where each version is mounted if /proc does not say.
USUAL_MOUNTS = [("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup")]


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's group under each version, from lines of the form "id:controllers:path"."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _unescaped(path: str) -> str:
    """A path from the table of mounts, which writes a space as an octal escape."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """The type, the topmost group and the folder of each mount that can limit memory."""
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = line.partition(" - ")
        kind, options = file_system.partition(" ")[0], file_system.rpartition(" ")[2].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options):
            top, folder = map(_unescaped, mount.split(" ")[3:5])
            yield kind, top, folder


def _limits(root: Path) -> Iterator[int]:
    """The limits of this process's group, and of every group above it that can be seen."""
    groups = _own_groups(root)
    for kind, top, folder in list(_mounts(root)) or USUAL_MOUNTS:
        # A container is shown only its own part of the tree, though /proc may give the whole path.
        group = groups.get(kind, PurePosixPath(top))
        shown = group.is_relative_to(top) and ".." not in group.parts
        below_top = group.relative_to(top) if shown else PurePosixPath()
        for level in (below_top, *below_top.parents):
            # A group with no limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                yield int((root / folder.lstrip("/") / level / LIMIT_FILES[kind]).read_text())


def host_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the limit of this process's job or container if that is less.

    `root` is the folder that holds /proc and /sys.
    """
    return min([psutil.virtual_memory().total, *_limits(root)])

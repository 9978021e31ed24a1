"""The memory limit, on copies of the trees that Linux, SLURM and containers make."""

from types import SimpleNamespace

import psutil
import pytest

from jaxchoice.engine.host_memory import host_bytes

GB = 2**30
MACHINE, NO_LIMIT = 512 * GB, 9223372036854771712
V1 = "36 32 0:33 {} {} rw,relatime shared:15 - cgroup cgroup rw,memory\n"
V2 = "42 32 0:39 {} {} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
OTHERS = (
    "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
)
JOBS = "system.slice/slurmstepd.scope"
MACHINES = {
    "a SLURM job under version 2": {
        "proc/self/cgroup": f"0::/{JOBS}/job_7/step_0/user/task_0\n",
        "proc/self/mountinfo": OTHERS + V2.format("/", "/sys/fs/cgroup"),
        f"sys/fs/cgroup/{JOBS}/job_7/step_0/user/task_0/memory.max": "max\n",
        f"sys/fs/cgroup/{JOBS}/job_7/step_0/user/memory.max": 16 * GB,
        f"sys/fs/cgroup/{JOBS}/job_7/memory.max": 8 * GB,
        f"sys/fs/cgroup/{JOBS}/job_8/memory.max": GB,
    },
    "a SLURM job under version 1, with version 2 mounted beside it": {
        "proc/self/cgroup": "4:memory:/slurm/uid_5/job_7/step_0\n1:cpu:/other\n0::/\n",
        "proc/self/mountinfo": OTHERS
        + V1.format("/", "/sys/fs/cgroup/memory")
        + V2.format("/", "/sys/fs/cgroup/unified"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": GB,
        "sys/fs/cgroup/memory/slurm/uid_5/job_7/memory.limit_in_bytes": 16 * GB,
        "sys/fs/cgroup/memory/slurm/uid_5/job_7/step_0/memory.limit_in_bytes": 8 * GB,
    },
    "a container that is shown its own part of the tree": {
        "proc/self/cgroup": "4:memory:/docker/abc/inner\n",
        "proc/self/mountinfo": V1.format("/docker/abc", "/sys/fs/cgroup/memory"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 16 * GB,
        "sys/fs/cgroup/memory/inner/memory.limit_in_bytes": 8 * GB,
    },
    "a container with a namespace of its own": {
        "proc/self/cgroup": "0::/\n",
        "proc/self/mountinfo": V2.format("/", "/sys/fs/cgroup"),
        "sys/fs/cgroup/memory.max": 8 * GB,
    },
    "an unusual mount point": {
        "proc/self/cgroup": "0::/job:7\n",
        "proc/self/mountinfo": V2.format("/", r"/control\040groups"),
        "control groups/job:7/memory.max": 8 * GB,
    },
    "a container with no /proc": {"sys/fs/cgroup/memory.max": 8 * GB},
}


@pytest.fixture
def limit_with(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))

    def limit(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        return host_bytes(tmp_path)

    return limit


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_above_this_process_applies(machine, limit_with):
    assert limit_with(MACHINES[machine]) == 8 * GB


def test_without_a_limit_it_is_the_machines_memory(limit_with):
    assert limit_with({}) == MACHINE
    assert limit_with({"sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT}) == MACHINE

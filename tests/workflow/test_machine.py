"""What the package does about the machine: its platforms, its file systems and its workers."""

import errno
import json
import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import jax
import platformdirs
import pytest
from toy import Toy, toy_data

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.data.writing import whole_file
from jaxchoice.results import storage
from jaxchoice.workflow import commands, compilation_cache
from jaxchoice.workflow.sweeps import cluster

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs flock"),
    pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning"),
]
no_card = pytest.mark.skipif(jax.default_backend() != "cpu", reason="JAX finds a GPU")
SHORT = {"warmup": 0, "draws": 8, "chains": 1, "progress": False}
CONFIG = """
simulate = {markets = 1, periods = 6, brands = 2}
model = {kind = "blp", utility = "price"}
"""


def python(tmp_path, script, **variables):
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done


@no_card
@pytest.mark.standard
def test_a_platform_that_cannot_start_is_explained_everywhere(tmp_path):
    """A plugin fails as CUDA's does without a driver. Last, a config that needs no card runs."""
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/card.py").write_text("def initialize(): raise OSError('No driver')")
    (tmp_path / "study.toml").write_text(CONFIG)
    script = """
import sys, jax, jaxchoice as jc
from jaxchoice.cli import main

for name in "run", "check", "simulate", "devices":
    assert main([name, "study.toml"]) == 2
model = jc.Logit("price")
data = model.simulate(subjects=5).data
for platforms in "cuda", "cdua":
    jax.config.update("jax_platforms", platforms)
    for function in jc.sample, jc.find_mode, jc.log_density, jc.prior_check:
        try:
            function(model, data)
        except jc.InputError as error:
            print(error)
jax.config.update("jax_platforms", "cuda")
sys.argv = ["jaxchoice", "simulate", "study.toml", "--set", "sampler.device=cpu"]
assert main() == 0
"""
    done = python(tmp_path, script, JAX_PLATFORMS="cuda")
    for output in (done.stdout, done.stderr):
        assert output.count('JAX_PLATFORMS is "cuda", but JAX finds no GPU') == 4
        assert output.count("plugin did not start (No driver)") == 4
    assert done.stdout.count('JAX_PLATFORMS is "cdua", which JAX could not start') == 4
    assert "Traceback" not in done.stderr
    assert (tmp_path / "runs/study-simulated/data.csv").exists()


def test_asking_for_a_cpu_that_is_left_out_names_the_remedy(monkeypatch):
    def only_a_card(backend=None, devices=jax.local_devices()):  # noqa: B008
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return devices

    monkeypatch.setattr(jax, "local_devices", only_a_card)
    monkeypatch.setattr("jaxchoice.engine.devices.chosen_platforms", lambda: ["cuda"])
    with pytest.raises(jc.InputError, match='set it to "cuda,cpu"'):
        jc.sample(Toy(), toy_data(), device="cpu", **SHORT)
    assert main(["devices"]) == 0


def test_a_command_called_from_python_leaves_the_platforms_alone(tmp_path):
    (tmp_path / "study.toml").write_text(CONFIG)
    before = jax.config.jax_platforms
    assert main(["devices", str(tmp_path / "study.toml"), "--set", "sampler.device=cpu"]) == 0
    assert jax.config.jax_platforms == before


@pytest.mark.parametrize(
    ("design", "devices"),
    [
        ("replications = 2", {"cpu"}),
        ('grid = {"sampler.device" = ["cpu", "gpu"]}', {"cpu", "gpu"}),
        ('cells = [{sampler = {device = "auto"}}]', {"cpu", "auto"}),
    ],
)
def test_a_sweep_keeps_the_card_if_any_fit_may_need_it(design, devices, tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(f'sampler = {{device = "cpu"}}\n[sweep]\n{design}')
    asked = set()
    monkeypatch.setattr(commands, "start_only_what_is_needed", asked.update)
    monkeypatch.setattr(commands.running, "sweep", lambda *_, **__: "")
    assert main(["sweep", str(tmp_path / "study.toml")]) == 0
    assert asked == devices


def test_a_worker_with_a_card_has_the_cpu_too():
    for platforms in ("cuda", "cuda,cpu"):
        (own,) = cluster.worker_environments(1, 1, None, platforms)
        assert own["JAX_PLATFORMS"] == "cuda,cpu"


@pytest.mark.ci
def test_a_worker_has_its_own_card_before_it_imports_the_script(tmp_path):
    script = """
import json, os


with open(f"{os.getpid()}.card", "w") as file:
    file.write(os.environ["CUDA_VISIBLE_DEVICES"])

if __name__ == "__main__":
    from types import SimpleNamespace
    from distributed import Client
    from jaxchoice.workflow.sweeps import cluster

    cluster.find_devices = lambda name: [SimpleNamespace(platform="gpu")] * 2
    with cluster.local_cluster(2, "gpu") as own, Client(own) as client:
        first = [own.workers[number].pid for number in (0, 1)]
        client.restart_workers([own.workers[0].worker_address])
        pids = [*first, own.workers[0].pid]
    cards = [open(f"{pid}.card").read() for pid in pids]
    print(json.dumps([len(set(pids)), cards, os.environ["CUDA_VISIBLE_DEVICES"]]))
"""
    done = python(tmp_path, script, CUDA_VISIBLE_DEVICES="3,5")
    assert json.loads(done.stdout) == [3, ["3", "5", "3"], "3,5"]


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", refuse)


def test_without_locks_a_killed_job_shuts_nobody_out_and_the_user_is_told(tmp_path, no_locks):
    (tmp_path / storage.LOCK).write_text("12345\nanother-node\n")
    (tmp_path / ".partial-of-a-living-process").touch()
    with pytest.warns(RuntimeWarning, match="cannot lock files"), storage.locked(tmp_path):
        assert (tmp_path / ".partial-of-a-living-process").exists()


@pytest.fixture
def flushed(monkeypatch):
    """What each folder held whenever it was flushed. The file system then refuses, as some do."""
    seen, folders = [], {}
    real_open = os.open

    def remember(path, *arguments, **keywords):
        folders[descriptor := real_open(path, *arguments, **keywords)] = Path(path)
        return descriptor

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            names = {name for name in os.listdir(descriptor) if not name.startswith(".")}
            seen.append((folders[descriptor], names))
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "open", remember)
    monkeypatch.setattr(os, "fsync", fsync)
    return seen


def test_a_new_files_name_is_flushed_and_its_folders_too(tmp_path, flushed):
    with whole_file(tmp_path / "checkpoint/state") as file:
        file.write(b"1")
    assert flushed == [(tmp_path, {"checkpoint"}), (tmp_path / "checkpoint", {"state"})]


def test_a_runs_record_reaches_the_disk_after_its_other_files(tmp_path, flushed):
    (tmp_path / storage.RECORD).touch()
    with storage.staged(tmp_path) as scratch:
        for name in (storage.RECORD, storage.POSTERIOR):
            (scratch / name).touch()
    steps = [set(), {storage.POSTERIOR}, {storage.POSTERIOR, storage.RECORD}]
    assert [names for _, names in flushed] == steps


@pytest.fixture
def cache(tmp_path, monkeypatch):
    others = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION_CACHE")}
    monkeypatch.setattr(os, "environ", others)
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path)
    return tmp_path


def test_all_machines_share_one_limit_and_keep_what_was_used_last(cache, monkeypatch):
    """JAX itself writes the caches, so that a change in its layout would be noticed."""
    from jax._src.lru_cache import LRUCache

    machines = [LRUCache(str(cache / f"node{number}"), max_size=250) for number in range(3)]
    for machine in machines:
        machine.put("program", bytes(100))
        time.sleep(0.02)
    machines[0].get("program")
    for name, days in {"retired": 90, "just-started": 0}.items():
        (cache / name).mkdir()
        os.utime(cache / name, (time.time() - days * 86400,) * 2)
    monkeypatch.setattr(compilation_cache, "MOST_BYTES", 250)
    compilation_cache.keep_compiled_programs()
    assert [machine.get("program") is not None for machine in machines] == [True, False, True]
    assert ((cache / "retired").exists(), (cache / "just-started").exists()) == (False, True)
    assert Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).parent == cache


def test_without_locks_there_is_no_cache(cache, no_locks):
    compilation_cache.keep_compiled_programs()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ

import os
import tempfile
from pathlib import Path

import jax
import pytest
from jaxtyping import install_import_hook

# Check the pure layers' shape annotations at run time.
install_import_hook(
    [
        "jaxchoice.random",
        "jaxchoice.kernels",
        "jaxchoice.models.blp.shares",
        "jaxchoice.models.blp.integration.inversion",
        "jaxchoice.models.conjoint.density.elimination",
        "jaxchoice.models.conjoint.density.screening",
        "jaxchoice.models.conjoint.density.thresholds",
        "jaxchoice.models.logit.density",
        "jaxchoice.models.probit.moves.centred",
        "jaxchoice.models.clustered.published",
    ],
    "beartype.beartype",
)


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a cache that lasts for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**30)  # which makes JAX lock it
        jax.config.update("jax_compilation_cache_dir", folder.name)
        jax.config.update("jax_compilation_cache_max_size", 2**30)


def pytest_addoption(parser):
    parser.addoption("--ci", action="store_true", help="run only the longer tests that CI adds")
    parser.addoption("--slow", action="store_true", help="run everything, long studies too")


def listed(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    parts = [line for line in lines if line and not line.startswith("#")]
    return lambda item: any(part in item.nodeid for part in parts)


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
            item.add_marker(pytest.mark.skip(reason="JAX finds no GPU"))
    if config.getoption("--slow"):
        return
    slow, for_ci = listed("slow.txt"), listed("ci.txt")
    if config.getoption("--ci"):
        items[:] = filter(for_ci, items)
    for item in items:
        if "slow" in item.keywords or slow(item):
            item.add_marker(pytest.mark.skip(reason="a long study: add --slow"))
        elif for_ci(item) and not config.getoption("--ci"):
            item.add_marker(pytest.mark.skip(reason="a longer test: add --ci or --slow"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

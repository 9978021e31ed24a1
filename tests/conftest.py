import os
import tempfile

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
    parser.addoption("--quick", action="store_true", help="run only the tests that take moments")
    parser.addoption("--ci", action="store_true", help="run only the longer tests that CI adds")
    parser.addoption("--slow", action="store_true", help="run everything, long studies too")


def tier_of(item):
    """The longest of a test's tiers. One with no marker is quick."""
    marked = (tier for tier in ("slow", "ci", "standard") if item.get_closest_marker(tier))
    return next(marked, "quick")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
            item.add_marker(pytest.mark.skip(reason="JAX finds no GPU"))
    if config.getoption("--slow"):
        return
    flag = next((tier for tier in ("quick", "ci") if config.getoption(f"--{tier}")), None)
    wanted = [flag] if flag else ["quick", "standard"]
    config.hook.pytest_deselected(items=[item for item in items if tier_of(item) not in wanted])
    items[:] = [item for item in items if tier_of(item) in wanted]


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

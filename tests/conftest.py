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
        "jaxchoice.models.blp.inversion",
        "jaxchoice.models.conjoint.elimination",
        "jaxchoice.models.conjoint.screening",
        "jaxchoice.models.conjoint.thresholds",
        "jaxchoice.models.logit.density",
        "jaxchoice.models.logit.predictive",
        "jaxchoice.models.probit.centred",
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
    parser.addoption("--slow", action="store_true", help="also run the long studies")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
            item.add_marker(pytest.mark.skip(reason="JAX finds no GPU"))
    if not config.getoption("--slow"):
        lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
        listed = [line for line in lines if line and not line.startswith("#")]
        for item in items:
            if "slow" in item.keywords or any(part in item.nodeid for part in listed):
                item.add_marker(pytest.mark.skip(reason="a long study: add --slow"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

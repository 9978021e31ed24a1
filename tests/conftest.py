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


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long studies")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("gpu") and jax.default_backend() != "gpu":
            item.add_marker(pytest.mark.skip(reason="JAX finds no GPU"))
    if not config.getoption("--slow"):
        for item in items:
            if "slow" in item.keywords:
                item.add_marker(pytest.mark.skip(reason="a long study: add --slow"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield

"""BLP's and the probit's GPU forms against their CPU forms, with both run on the CPU."""

import jax
import numpy as np
import pytest
from blp import test_joint_distribution as blp_joint
from checks import LARGEST_Z
from families import tiny
from probit import test_joint_distribution as probit_joint

import jaxchoice as jc
from jaxchoice._xla import block_size
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine import programs
from jaxchoice.models.blp import modes, starting
from jaxchoice.models.blp import sampler as sampler_module
from jaxchoice.models.blp.integration.blocks import Blocks
from jaxchoice.models.blp.integration.cells import starting_from
from jaxchoice.models.probit import tuning

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


@pytest.mark.ci
@pytest.mark.parametrize("budget", [2**28, pytest.param(2**10, marks=pytest.mark.slow)])
def test_blps_log_density_and_its_gradient(budget, monkeypatch):
    """The larger budget joins all the blocks of market-periods, and the smaller only some."""
    monkeypatch.setitem(block_size.BLOCK_BYTES, "gpu", budget)
    model, data = tiny("blp")

    def log_density(position, target):
        return target.log_density(position, starting_from(target.panel.cells))[0]

    results = []
    for platform in ("cpu", "gpu"):
        with forms_for(platform):
            sampler, (state,) = model.bind(data).start("default", 1, np.random.default_rng(0))
            results.append(jax.jit(jax.value_and_grad(log_density))(state.position, sampler.target))
    for on_cpu, on_gpu in zip(*results, strict=True):
        assert np.isfinite(on_cpu).all()
        np.testing.assert_allclose(on_gpu, on_cpu, 1e-7, 1e-7)


def test_blps_blocks_do_not_depend_on_the_visible_cards(monkeypatch):
    shapes = set()
    for count in (1, 3, 8):
        monkeypatch.setattr(jax, "local_device_count", lambda count=count: count)
        with forms_for("gpu"):
            shapes.add(Blocks.of(tiny("blp")[1], 20).shape)
    assert len(shapes) == 1
    assert shapes.pop()[0] >= 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_blps_chains_share_a_few_searches_and_still_start_apart(monkeypatch):
    searches, search = [], modes._climb_and_aim
    monkeypatch.setattr(modes, "_climb_and_aim", lambda *x: searches.append(1) or search(*x))
    fit = jc.sample(*tiny("blp"), chains=20, warmup=0, draws=8, progress=False)
    assert len(searches) == starting.MOST_SEARCHES
    assert np.unique(fit.posterior["sd"][:, 0]).size == 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_blps_draws_are_the_same_if_chains_carry_no_jacobians(monkeypatch):
    fits = []
    for most_bytes in (sampler_module.MOST_JACOBIAN_BYTES, 0):
        monkeypatch.setattr(sampler_module, "MOST_JACOBIAN_BYTES", most_bytes)
        programs._compile.cache_clear()
        with forms_for("gpu"):
            fits.append(jc.sample(*tiny("blp"), chains=2, warmup=5, draws=8, progress=False))
    programs._compile.cache_clear()
    assert fits[0].record["working_bytes"] != fits[1].record["working_bytes"]
    np.testing.assert_allclose(*(fit.posterior["sd"] for fit in fits), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dynamic", "pooled, with two endogenous"])
def test_blps_sweep_keeps_the_joint_distribution(name, monkeypatch):
    monkeypatch.setattr("jaxchoice.models.blp.integration.blocks.FEWEST_GPU_BLOCKS", 1)
    with forms_for("gpu"):
        assert blp_joint.largest_z(name, "default") < LARGEST_Z


def test_the_device_measures_the_probits_curvature_as_the_host_does():
    model, data = tiny("probit_mixture")
    sampler, states = model.bind(data).start("default", 3, np.random.default_rng(0))
    results = []
    for platform in ("cpu", "gpu"):
        with forms_for(platform):
            results.append(tuning.retuned(sampler.answers, jax.device_get(states), 0.3))
    assert not np.allclose(results[0][0].tuning[0], states[0].tuning[0])
    for on_host, on_device in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(on_device, on_host, 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "published"])
def test_the_probits_sweep_keeps_the_joint_distribution(method):
    with forms_for("gpu"):
        assert probit_joint.largest_z(method) < LARGEST_Z


@pytest.mark.slow
def test_the_probits_sweeps_for_independent_items_keep_it(monkeypatch):
    with forms_for("gpu"):
        assert probit_joint.largest_latent_class_z(monkeypatch) < LARGEST_Z
        z = probit_joint.largest_z("independent", correlated=False, dummies="overlapping")
    assert z < LARGEST_Z

"""Hundreds of short chains: their starts, their layout on a GPU, and what reaches the host."""

import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_same_posterior
from reruns import assert_identical, interrupted
from threadpoolctl import threadpool_info, threadpool_limits
from toy import Autoregression, Toy, ToyProblem, toy_data

import jaxchoice as jc
from jaxchoice._xla.platforms import forms_for, on_gpu
from jaxchoice.engine import chunks, layout, memory, programs, run
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.options import SamplerOptions

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
MANY = {"chains": 256, "draws": 100, "chain_layout": "vmap"}
DATA = toy_data()


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(jc.Fit, "report", lambda _: "a page")


@pytest.fixture
def card(monkeypatch):
    """The CPU stands in for a GPU, in all that the engine decides."""
    monkeypatch.setattr(Placement, "on_cpu", False)
    with forms_for("gpu"):
        yield


def sample(out=None, model=None, **options):
    return jc.sample(model or Toy(), DATA, out=out, **{"progress": False, "warmup": 30} | options)


def shape_of(options):
    return options.chains, options.superchains, options.draws


class TwoModes(Autoregression):
    """Its first sweep puts a chain in either of two modes, wherever it started."""

    def step(self, key, state, gain):
        key_side, key_move = jax.random.split(key)
        side = jnp.where(state["sweeps"] == 0, jax.random.normal(key_side), state["x"])
        state = state | {"x": 6 * jnp.sign(side) + jax.random.normal(key_move)}
        return state | {"sweeps": state["sweeps"] + 1}, state

    def adapt(self, states, stats, progress):
        return self, states


def with_sampler(monkeypatch, kind):
    start = ToyProblem.start
    monkeypatch.setattr(ToyProblem, "start", lambda *x: (kind(np.array(1.0)), start(*x)[1]))


def test_chains_share_their_superchains_search_and_then_part(monkeypatch):
    def locate(self, states, rng, spread):
        return self, [state | {"x": np.array(10.0 * k)} for k, state in enumerate(states)]

    with_sampler(monkeypatch, type("Searching", (Autoregression,), {"locate": locate}))
    fit = sample(**MANY, warmup=0)
    np.testing.assert_array_equal(fit.sample_stats["x"][:, 0], 10 * fit.posterior["superchain"])
    assert fit.posterior["superchain"][:10].values.tolist() == [*range(8), 0, 1]
    assert np.unique(fit.posterior["x"][:, 0]).size == 256
    assert "drifting" in " ".join(fit.warnings)


@pytest.mark.standard
def test_short_chains_get_a_clean_verdict_that_survives_saving(tmp_path, monkeypatch):
    fit = sample(tmp_path, **MANY)
    assert fit.warnings == []
    assert abs(fit.summary()["mean"].item()) < 4.5 * fit.summary()["mcse"].item()
    monkeypatch.undo()
    loaded = jc.load(tmp_path)
    assert loaded.summary().equals(fit.summary())
    assert "256 chains of 100 draws, in 8 superchains\nConverged: nested R-hat" in repr(loaded)
    assert "R-hat is the nested one" in loaded.report()
    assert len(loaded.plot_trace().axes[0].lines) == 3
    assert "do not agree" in sample(**MANY, superchains=256).warnings[0]


def test_two_modes_get_a_warning_and_never_meet_a_target(monkeypatch):
    with_sampler(monkeypatch, TwoModes)
    fit = sample(**MANY, target_r_hat=1.05, max_draws=150)
    assert fit.summary()["r_hat"].item() < 1.05
    assert "short of its targets" in fit.warnings[0]
    assert "several modes" in " ".join(fit.warnings)


@pytest.mark.parametrize(("chains", "superchains"), [(4, 8), (4, 3), (64, 1)])
def test_impossible_superchains_are_refused(chains, superchains):
    with pytest.raises(jc.InputError, match="at least two superchains with at least two chains"):
        sample(chains=chains, superchains=superchains)


def test_a_run_with_few_chains_saves_no_new_key(tmp_path):
    assert "superchain" not in sample(tmp_path, draws=20).posterior.coords
    assert "superchains" not in (tmp_path / "config.toml").read_text()


@pytest.mark.standard
def test_a_run_keeps_the_superchains_that_it_began_with(tmp_path, monkeypatch):
    old, new, longer = tmp_path / "old", tmp_path / "new", MANY | {"chains": 64, "draws": 110}
    with monkeypatch.context() as before_superchains:
        before_superchains.setattr(layout, "MANY_CHAINS", 10**6)
        before_superchains.setattr(layout, "identity_of", lambda options: {})
        sample(old, **longer | {"draws": 100})
    assert_identical(sample(old, **longer), sample(**longer, superchains=64))
    assert jc.load(old).options.superchains == 64
    assert sample(old, **longer, overwrite=True).options.superchains == 8
    sample(new, **longer | {"draws": 100}, superchains=4)
    with pytest.raises(jc.InputError, match=r"differs in its superchains \(4, not none\)"):
        sample(new, **longer, superchains=64)
    assert_identical(sample(new, **longer), sample(**longer, superchains=4))


@pytest.mark.parametrize(
    ("given", "defaults", "expected"),
    [
        ({}, {}, (256, 8, 100)),
        ({"chains": 4}, {}, (4, None, 1000)),
        ({"draws": 50}, {}, (256, 8, 50)),
        ({"draws": 3000}, {}, (8, None, 3000)),
        ({"draws": 50_000}, {}, (4, None, 50_000)),
        ({"superchains": 16}, {}, (256, 16, 100)),
        ({"max_draws": 60}, {}, (256, 8, 60)),
        ({"method": "published"}, {}, (16, None, 1000)),
        ({}, {"draws": 300}, (64, 8, 300)),
        ({}, {"chains": 2}, (2, None, 1000)),
    ],
)
def test_the_layout_for_a_gpu(card, monkeypatch, given, defaults, expected):
    monkeypatch.setattr(Toy, "sampler_defaults", lambda *_: defaults)
    options = SamplerOptions(**given).with_defaults(Toy().sampler_defaults)
    assert shape_of(run.Runner(Toy().bind(DATA), options).options) == expected


@pytest.mark.standard
def test_a_chosen_layout_is_announced_recorded_and_resumed_anywhere(
    card, tmp_path, monkeypatch, capsys
):
    with interrupted(lambda plan: plan.first[0] >= 40), pytest.raises(KeyboardInterrupt):
        sample(tmp_path, progress=True)
    assert "this run has 256 chains of 100 draws, in 8 superchains" in capsys.readouterr().err
    whole = sample()
    monkeypatch.setattr(Placement, "on_cpu", True)
    with interrupted(lambda plan: plan.first[0] < 40, AssertionError("it started again")):
        assert_identical(sample(tmp_path), whole)
    saved = tomllib.loads((tmp_path / "config.toml").read_text())["sampler"]
    assert shape_of(SamplerOptions(**saved)) == shape_of(whole.options) == (256, 8, 100)
    with pytest.raises(jc.InputError, match="already holds this run"):
        sample(tmp_path)
    assert shape_of(sample(tmp_path, draws=120).options) == (256, 8, 120)


def test_a_run_from_a_cpu_keeps_its_four_chains_on_a_gpu(tmp_path, request):
    sample(tmp_path, draws=20)
    request.getfixturevalue("card")
    assert shape_of(sample(tmp_path, draws=30).options) == (4, None, 30)


@pytest.mark.standard
def test_the_layout_shrinks_to_fit_the_card(card, tmp_path, monkeypatch):
    # The estimate from shapes allows 256 chains here, and the compiled program does not.
    size = sample().record["working_bytes"] * 2 // 3
    monkeypatch.setattr(memory, "device_bytes", lambda _: size)
    assert run.Runner(Toy().bind(DATA), SamplerOptions()).options.chains == 256
    fit = sample(tmp_path)
    assert shape_of(fit.options) == (64, 8, 400)
    assert_identical(fit, sample(chains=64, draws=400))
    assert sample(tmp_path, draws=410).options.chains == 64
    with pytest.raises(jc.InputError, match=r"the GPU has .* Lower .sampler. chains"):
        sample(chains=256, draws=100)
    monkeypatch.setattr(memory, "device_bytes", lambda _: 2000)
    assert shape_of(run.Runner(Toy().bind(DATA), SamplerOptions()).options) == (8, None, 1000)


@pytest.mark.standard
@pytest.mark.parametrize("subject_draws", [12, 400])
def test_the_gpus_loop_gives_the_cpus_draws(monkeypatch, subject_draws):
    def details(self, key, state):
        return {"bulk": state["x"] + jax.random.normal(key, (3,))}

    with_sampler(monkeypatch, type("Noisy", (TwoModes,), {"details": details}))
    options = {"draws": 100, "thin": 3, "subject_draws": subject_draws}
    on_cpu = sample(**options)
    with forms_for("gpu"):
        in_one_loop = sample(**options)
    for group, name in ("posterior", "x"), ("subject_draws", "bulk"), ("sample_stats", "sweeps"):
        np.testing.assert_allclose(*(getattr(fit, group)[name] for fit in (on_cpu, in_one_loop)))


@pytest.mark.standard
@pytest.mark.parametrize("forms", [None, "gpu"])
def test_a_chunks_output_is_bounded_and_counted(monkeypatch, forms):
    wide = {
        "population": lambda self, state: {"x": jnp.full(100, state["x"])},
        "details": lambda self, key, state: {"bulk": jnp.full(100, state["x"])},
    }
    with_sampler(monkeypatch, type("Wide", (TwoModes,), wide))
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 2**20)
    with forms_for(forms):
        raw = run.Runner(Toy().bind(DATA), SamplerOptions(**MANY, warmup=0)).advance(8, False)
    assert 2**20 * 0.9 < raw.working_bytes < 2.5 * 2**20 + 3 * 2**20 * (forms is None)


def test_only_what_is_needed_reaches_the_host(monkeypatch):
    fetches, copied, on_host, wanted = [], [], chunks.Chains._on_host, chunks.wanted

    def watched(output, plan, axis):
        found = wanted(output, plan, axis)
        copied.append((plan.gain.any(), programs.total_bytes(found[0]), found.details["bulk"]))
        return found

    monkeypatch.setattr(chunks.Chains, "_on_host", lambda *x: fetches.append(1) or on_host(*x))
    monkeypatch.setattr(chunks, "wanted", watched)
    with forms_for("gpu"):
        sample(**MANY, warmup=10)
    assert len(fetches) == len(list(run.warmup_windows(10)))
    assert not any(size for warming_up, size, _ in copied if warming_up)
    assert sum(details.shape[1] for *_, details in copied) == 3


@pytest.mark.parametrize("gpu", [False, True])
def test_blas_is_held_to_one_thread_only_beside_chains_on_the_cpu(request, monkeypatch, gpu):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    monkeypatch.setattr(Autoregression, "adapt", lambda s, x, *_: seen.append(threads()) or (s, x))
    if gpu:
        request.getfixturevalue("card")
    with threadpool_limits(2, "blas"):
        outside = threads()
        sample(chains=4, draws=8, warmup=5)
    assert (seen == [outside]) == (gpu or outside == {1})


def test_data_that_are_to_be_split_are_built_on_the_cpu_in_the_gpus_forms(monkeypatch):
    class Card:
        platform = "gpu"

    def start(*_):
        raise InterruptedError(jax.default_device.value.platform, on_gpu())

    cards = Placement((Card(), Card()), vmapped=True, shard="data")
    monkeypatch.setattr(Placement, "of", lambda _: cards)
    monkeypatch.setattr(ToyProblem, "start", start)
    with pytest.raises(InterruptedError) as caught:
        sample(shard="data")
    assert caught.value.args == ("cpu", True)


@pytest.mark.slow
def test_nuts_shares_a_step_size_among_256_chains():
    model = jc.Logit("x + z")
    data = model.simulate(subjects=20, occasions=3, alternatives=3).data
    with forms_for("gpu"):
        many = jc.sample(model, data, method="nuts", warmup=200, progress=False, **MANY)
    assert many.warnings == []
    assert np.unique(many.sample_stats["step_size"]).size == 1
    assert_same_posterior(many.summary(), jc.sample(model, data, progress=False).summary())


def cracker():
    return jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")


@pytest.mark.slow
def test_256_chains_of_100_draws_on_the_cracker_data():
    model, data = jc.Logit("price + disp + feat"), cracker()
    with forms_for("gpu"):
        many = jc.sample(model, data, warmup=100, progress=False, **MANY)
    assert many.warnings == []
    assert_same_posterior(many.summary(), jc.sample(model, data, progress=False).summary())

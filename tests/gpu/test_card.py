"""What a GPU needs of the engine that no compiler shows, and then what needs a card."""

import jax
import numpy as np
import pytest
from checks import assert_same_posterior
from families import TINY, tiny

import jaxchoice as jc

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]


def inputs(model, data, method="default"):
    with jax.enable_x64(True):
        sampler, (state,) = model.bind(data).start(method, 1, np.random.default_rng(1))
    return jax.device_get((sampler, state))


@pytest.mark.parametrize("kind", [k for k, (model, _) in TINY.items() if model.needs_float64])
def test_the_other_families_refuse_float32(kind):
    with pytest.raises(jc.InputError, match=f"not offered for '{kind}'.*float64"):
        jc.sample(*tiny(kind), precision="float32")


def loops(jaxpr):
    """The length of each loop of fixed length, and the integers that bound the others."""
    found = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            found.append(equation.params["length"])
        elif equation.primitive.name == "while":
            own = [
                *equation.invars,
                *(v for e in equation.params["cond_jaxpr"].eqns for v in e.invars),
            ]
            found += [int(v.val) for v in own if hasattr(v, "val") and v.aval.dtype.kind == "i"]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                found += loops(inner)
    return found


def test_the_consideration_sweep_has_no_loop_over_subjects_or_alternatives():
    """No loop is longer at three times the size, though the paper's is."""

    def lengths(method, subjects, alternatives):
        model = jc.ConsiderationLogit(
            "x", random="x", max_clusters=6, prior={"attention_mean": 0.02}
        )
        data = model.simulate(
            subjects=subjects, alternatives=alternatives, segments=[{"attention": 0.5}]
        ).data
        sampler, state = inputs(model, data, method)
        with jax.enable_x64(True):
            step = jax.make_jaxpr(lambda s, x: s.step(jax.random.key(0), x, jax.numpy.array(0.0)))
            return sorted(loops(step(sampler, state)))

    assert lengths("default", 101, 23) == lengths("default", 303, 69) != []
    assert 69 in lengths("published", 101, 69)


@pytest.mark.gpu
@pytest.mark.parametrize("kind", TINY)
def test_a_card_agrees_with_the_cpu(kind):
    model, data = tiny(kind)
    options = {"warmup": 500, "draws": 4000, "progress": False}
    cpu = jc.sample(model, data, device="cpu", **options).summary().dropna()
    for precision in ["float64"] + ["float32"] * (not model.needs_float64):
        card = jc.sample(model, data, device="gpu", precision=precision, seed=2, **options)
        assert "gpu" in card.record["device"]
        assert_same_posterior(cpu, card.summary().loc[cpu.index])


@pytest.mark.gpu
def test_a_card_refuses_more_than_it_holds(monkeypatch):
    monkeypatch.setattr("jaxchoice.engine.memory.device_bytes", lambda _: 100)
    with pytest.raises(jc.InputError, match="the GPU has"):
        jc.sample(*tiny("logit"), device="gpu")

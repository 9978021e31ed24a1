"""The likelihoods against plain NumPy on the long table."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_mean
from scipy.special import expit, logsumexp

import jaxchoice as jc
from jaxchoice.data.padding import in_blocks
from jaxchoice.models.logit import blocks_last, density
from jaxchoice.models.logit.moves import attention_coordinates

pytestmark = pytest.mark.usefixtures("x64")


def make_case(terms=2, occasions=(1, 9), alternatives=4):
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(terms)]
    sizes = {"subjects": 7, "occasions": occasions, "alternatives": alternatives}
    data = jc.Logit("+".join(names)).simulate(**sizes, availability=0.7, outside=True).data
    matrix = data.attributes[names].fillna(0).to_numpy(copy=True)
    panel = density.make_panel(*map(jnp.asarray, in_blocks(data, matrix)), subjects=7)
    coefficients, constants = rng.normal(size=(7, terms)), rng.normal(size=alternatives + 1)
    sets = (rng.random((7, alternatives + 1)) < 0.5) | (panel.picks > 0)
    return data, matrix, panel, jnp.asarray(coefficients), jnp.asarray(constants), sets


def by_loops(data, matrix, coefficients, constants, sets):
    total = np.zeros(len(data.subjects))
    for t, (i, y) in enumerate(zip(data.subject, data.choice, strict=True)):
        offered = data.alternative[data.occasion == t]
        utility = np.asarray(matrix[data.occasion == t] @ coefficients[i] + constants[offered])
        total[i] += utility[offered == y][0] - logsumexp(utility[np.asarray(sets)[i, offered]])
    return total


@pytest.mark.standard
@pytest.mark.parametrize(
    "shape", [{}, {"terms": 8}, {"occasions": 3}, {"alternatives": 90, "occasions": (1, 2)}]
)
def test_likelihood_and_hand_written_gradients(shape):
    data, matrix, panel, coefficients, constants, sets = make_case(**shape)
    expected = by_loops(data, matrix, coefficients, constants, sets)
    np.testing.assert_allclose(
        density.log_likelihood(panel, coefficients, constants, sets), expected
    )
    ours = jax.jit(density.score)(density.within_sets(panel, sets), coefficients, constants)
    total = jax.jit(jax.grad(lambda *at: density.log_likelihood(panel, *at, sets).sum(), (0, 1)))
    for got, wanted in zip(ours, (expected, *total(coefficients, constants)), strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-10)


def test_a_set_without_the_choice_has_no_likelihood():
    _, _, panel, coefficients, constants, sets = make_case()
    sets = sets.at[2, jnp.argmax(panel.picks[2])].set(False)
    value = density.log_likelihood(panel, coefficients, constants, sets)
    assert np.isneginf(value).tolist() == [i == 2 for i in range(7)]


def test_huge_utility_levels_do_not_overflow():
    data, matrix, panel, coefficients, constants, _ = make_case()
    shifted = density.make_panel(*map(jnp.asarray, in_blocks(data, matrix + 1e5)), subjects=7)
    np.testing.assert_allclose(
        density.log_likelihood(shifted, coefficients, constants + 5000),
        density.log_likelihood(panel, coefficients, constants),
        rtol=1e-8,
    )


@pytest.mark.standard
def test_exposure_gives_the_likelihood_ratio_of_adding_an_alternative():
    data, matrix, panel, coefficients, constants, _ = make_case(occasions=(1, 3))
    sets = panel.picks > 0
    draw = jax.vmap(lambda key: density.draw_exposure(key, panel, coefficients, constants, sets))
    factors = jnp.exp(-jax.jit(draw)(jax.random.split(jax.random.key(0), 40_000)))
    arguments = data, matrix, coefficients, constants
    gaps = [by_loops(*arguments, sets.at[:, j].set(True)) for j in range(5)]
    ratios = np.exp(np.array(gaps) - by_loops(*arguments, sets)).T
    testable = ~sets & (ratios > 0.02)
    assert testable.sum() > 10
    assert_mean(factors[:, testable], ratios[testable])


@pytest.mark.standard
def test_cluster_likelihood_is_the_sum_over_all_sets():
    rng = np.random.default_rng(0)
    exposure, logits = rng.exponential(size=(3, 4)), rng.normal(size=(2, 4))
    chosen = rng.random((3, 4)) < 0.3
    expected = np.zeros((3, 2))
    for members in map(np.array, itertools.product([False, True], repeat=4)):
        prior = np.where(members, expit(logits), expit(-logits)).prod(1)
        fit = np.exp(-(exposure * (members & ~chosen)).sum(1)) * (members | ~chosen).all(1)
        expected += np.outer(fit, prior)
    got = density.cluster_log_likelihood(*map(jnp.asarray, (exposure, logits, chosen)))
    np.testing.assert_allclose(got, np.log(expected))


@pytest.mark.standard
def test_cluster_likelihood_survives_a_thousand_tiny_factors():
    exposure, logits = jnp.full((1, 1001), 40.0), jnp.full((1, 1001), 20.0)
    got = density.cluster_log_likelihood(exposure, logits, jnp.zeros((1, 1001), bool))
    np.testing.assert_allclose(got, 1001 * np.log(expit(-20) + expit(20) * np.exp(-40)))


@pytest.mark.standard
@pytest.mark.parametrize("kind", ["varying terms alone", "constants and sets", "steady terms"])
@pytest.mark.parametrize("alternatives", [4, 14])
def test_the_layout_with_blocks_last_has_the_same_score(kind, alternatives):
    data, matrix, _, coefficients, constants, sets = make_case(3, (1, 30), alternatives)
    if kind == "varying terms alone":
        constants, sets = 0 * constants, None
    if kind == "steady terms":
        matrix[:, 0], matrix[:, 2] = data.alternative == 1, np.cos(data.alternative)
    x, available, *choices = in_blocks(data, matrix)
    panel = density.make_panel(*map(jnp.asarray, (x, available, *choices)), subjects=7)
    assert panel.owner.size > 7
    terms, values = blocks_last.divided(x, available, keep_places=sets is not None)
    assert terms.steady == ((0, 2) if kind == "steady terms" else ())
    assert terms.drops_chosen == (sets is None)
    blocks = blocks_last.arranged(panel, terms, values, jnp).within_sets(panel.owner, sets)
    ours = jax.jit(blocks_last.score)(panel, blocks, coefficients, constants)
    wanted = density.score(density.within_sets(panel, sets), coefficients, constants)
    # With no constants in the model, their gradient is not worked out.
    for got, expected in list(zip(ours, wanted, strict=True))[: 2 if sets is None else 3]:
        np.testing.assert_allclose(got, expected, atol=1e-10)


def test_the_attentions_coordinates_invert_and_have_the_right_derivatives():
    logits = jnp.array([[-300.0, -40.0, -8.0, -1.0, 0.5, 6.0, 50.0]])
    log_evidence = jnp.log(jnp.array([[3.0, 50.0, 200.0, 5.0, 1.0, 80.0, 2.0]]))
    coordinates = attention_coordinates.coordinates_of(logits, log_evidence)

    def at(coordinates):
        return jnp.stack(attention_coordinates.attention_at(coordinates, log_evidence))

    values, slopes = jax.jvp(at, (coordinates,), (jnp.ones_like(coordinates),))
    differences = (at(coordinates + 1e-5) - at(coordinates - 1e-5)) / 2e-5
    np.testing.assert_allclose(values[0], logits)
    np.testing.assert_allclose(values[1], -jax.nn.log_sigmoid(-logits))
    np.testing.assert_allclose(np.exp(values[2]), differences[1], 1e-6)
    np.testing.assert_allclose(slopes, differences, 1e-6)

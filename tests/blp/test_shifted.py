"""Shifted nodes against Gauss-Hermite quadrature, and their gradient and Jacobian."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients
from gauss_hermite import Quadrature

import jaxchoice as jc
from jaxchoice.models.blp.aiming import aimed_afresh
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.blp.integration import cells, shifted
from jaxchoice.models.blp.integration.nodes import Rule, fresh_nodes, make_nodes
from jaxchoice.models.blp.integration.roots import reordered_root
from jaxchoice.models.blp.shares import market_shares

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]

SHARES = np.array([0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-8])
EVERY = np.ones(SHARES.size, bool)
aimed_shares = jax.jit(shifted.aimed_shares)


def market(dim):
    """Slopes of about two standard deviations, and the utilities that give `SHARES`."""
    slopes = np.random.default_rng(dim).normal(0, 2 / dim**0.5, (SHARES.size, dim))
    return Quadrature(dim, 50).inverted(SHARES, slopes), slopes


def errors(integrate, sets):
    """Each log share's root mean square error."""
    return np.sqrt(np.mean([np.log(integrate(nodes) / SHARES) ** 2 for nodes in sets], 0))


@pytest.mark.parametrize("dim", [2, 3])
def test_shares_down_to_one_in_a_hundred_million_against_quadrature(dim):
    utility, slopes = market(dim)
    few, many = (
        errors(lambda z: aimed_shares(utility, slopes, EVERY, z), fresh_nodes(1, 20, count, dim))
        for count in (64, 4096)
    )
    plain = errors(
        lambda z: jax.jit(market_shares)(utility, slopes @ z.T),
        [make_nodes(k, 200, dim) for k in range(20)],
    )
    assert many.max() < 2e-3
    assert few.max() < 0.05
    assert few.max() < plain.max() / 5


def some_cells():
    """Three cells, one with an absent product and one that is only padding."""
    rng = np.random.default_rng(0)
    shares = np.array([[[0.5, 0.2, 1e-3, 1e-8], [0.05, 1e-5, 0.1, 0], [0, 0, 0, 0]]])
    loadings = rng.normal(size=(1, 3, 4, 3)) * (shares > 0)[..., None]
    own, root = cells.make_cells(Rule(True, 16, 1), shares, loadings), np.tril(np.full((3, 3), 0.6))
    follows, utility = np.array([True, False, True]), cells.starting_from(own).utility
    aim = jax.jit(cells.aim_cells)(0.9 * root, follows, utility, loadings, own.present)
    return own._replace(aim=aim), root


def test_the_gradient_against_finite_differences():
    own, root = some_cells()
    weights = np.random.default_rng(1).normal(size=own.shares.shape) * own.present

    def function(root):
        solution = cells.invert_cells(root, own, cells.starting_from(own))
        return (weights * solution.utility**2).sum() + solution.log_determinant[0] @ jnp.arange(
            1, 4
        )

    assert_gradients(function, root)


def test_rough_gradients_are_near_the_exact_ones():
    own, root = some_cells()

    def function(invert, root):
        solution = invert(root, own, cells.starting_from(own))
        return (own.present * solution.utility**2).sum() + solution.log_determinant.sum()

    gradient = jax.jit(jax.grad(function, 1), static_argnums=0)
    exact, rough = gradient(cells.invert_cells, root), gradient(cells.invert_in_low_precision, root)
    assert 0 < np.abs(rough - exact).max() < 1e-3 * np.abs(exact).max()


def test_the_inversion_and_its_jacobian_against_the_shares_that_they_undo():
    own, root = some_cells()
    solution = jax.jit(cells.invert_cells)(root, own, cells.starting_from(own))
    assert solution.converged.all()
    for cell in (0, 1):
        shares, present, loadings, nodes, aim = jax.tree.map(lambda x, c=cell: x[0, c], own)

        shifts, axes = aim.at(root)

        def forward(utility, rest=(loadings @ root, axes @ nodes, shifts, present)):
            return shifted.Integral.at(utility, *rest).shares(rest[-1])[1:]

        utility = solution.utility[0, cell]
        np.testing.assert_allclose(forward(utility), shares, 1e-10)
        jacobian = np.asarray(jax.jit(jax.jacfwd(forward))(utility))[np.ix_(present, present)]
        assert solution.log_determinant[0, cell] == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_the_jacobian_tends_to_that_of_quadrature():
    (utility, slopes), rule = market(2), Quadrature(2)
    own = cells.make_cells(Rule(True, 4096, 1), SHARES[None, None], slopes[None, None])
    aim = jax.jit(cells.aim_cells)(
        np.eye(2), np.ones(2, bool), utility[None, None], own.loadings, own.present
    )
    solution = jax.jit(cells.invert_cells)(
        np.eye(2), own._replace(aim=aim), cells.starting_from(own)
    )
    choices = rule.choices(utility, slopes)[:, 1:]
    jacobian = np.diag(SHARES) - choices.T * rule.masses @ choices
    np.testing.assert_allclose(solution.utility[0, 0], utility, atol=2e-3)
    assert solution.log_determinant.item() == pytest.approx(
        np.linalg.slogdet(jacobian)[1], abs=2e-3
    )


def test_each_period_has_nodes_of_its_own_whatever_the_padding():
    shares, loadings = np.full((1, 4, 1), 0.1), np.ones((1, 4, 1, 2))
    whole = cells.make_cells(Rule(True, 16, 1), shares, loadings).nodes[0]
    assert len(np.unique(whole)) == whole.size
    padded = (
        np.concatenate([x, 0 * x[:, :2]], 1).reshape(2, 3, *x.shape[2:]) for x in (shares, loadings)
    )
    nodes = cells.make_cells(Rule(True, 16, 1), *padded).nodes
    np.testing.assert_array_equal(nodes.reshape(6, 2, 16)[:4], whole)


def test_simulated_shares_are_fine_and_owe_nothing_to_the_fit_s_nodes():
    keys = {"periods": 4, "brands": 5, "sd": 1.5, "correlation": 0.0, "shock_variance": 1e-12}
    keys["beta"] = {"intercept": -9.0, "price": -2.0}
    data, other = (
        jc.BLP("price", random=True, nodes=count, node_seed=count).simulate(**keys).data
        for count in (8, 64)
    )
    np.testing.assert_array_equal(data.share, other.share)
    for price, shares in zip(
        *np.reshape([data.attributes["price"], data.share], (2, 4, 5)), strict=True
    ):
        exact = Quadrature(2).shares(-9 - 2 * price, 1.5 * np.column_stack([price**0, price]))
        np.testing.assert_allclose(shares, exact[1:], 1e-3)


def test_a_reordered_root_is_the_cholesky_factor_of_the_reordered_terms():
    cholesky, order = np.tril(np.random.default_rng(0).normal(size=(3, 3))), np.array([2, 0, 1])
    expected = np.linalg.cholesky((cholesky @ cholesky.T)[np.ix_(order, order)])
    for root in cholesky, jnp.array(cholesky):
        np.testing.assert_allclose(reordered_root(root, order)[order], expected, atol=1e-12)


def test_an_aim_holds_as_the_correlation_of_a_weak_first_term_roams():
    """The two covariances are nearly equal, although their Cholesky factors are far apart."""
    model = jc.BLP("price", random="1 + price", nodes=16)
    spec = model.bind(model.simulate(periods=20, brands=4, sd=[0.01, 2.0]).data).spec
    target = spec.target()
    variances = target.variances(spec.first_position(np.random.default_rng(0)))
    first, second = (
        np.asarray(target.position(jnp.array([[0.01, 0], [slope, 1.0]]), variances))
        for slope in (2.0, -2.0)
    )

    def staleness(order):
        rules = (replace(spec.rule, aimed_at=tuple(at[:3]), order=order) for at in (first, second))
        stale, fresh = (Walker(aimed_afresh(target, rule, first.size))(second) for rule in rules)
        return np.abs(stale.utility - fresh.utility).max()

    assert staleness((1, 0)) < 0.05 < staleness((0, 1))

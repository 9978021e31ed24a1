"""The joint-distribution test of Geweke (2004), for whole sweeps.

Many replicates start at exact draws of (parameters, factors, data), made here in NumPy. Each then
alternates a sweep with fresh data. If the sweep is right the joint law never changes, so every
statistic has the same mean at the end as at the start. Replicates are independent, which makes the
standard errors exact. The instrumented case has plain nodes, and the others shifted ones.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from blp_tuning import assert_moves, at_any_turn, tuned
from checks import LARGEST_Z, z_scores
from tiers import grid

import jaxchoice as jc
from jaxchoice.models.blp import density, published
from jaxchoice.models.blp.integration.blocks import Blocks
from jaxchoice.models.blp.integration.cells import starting_from
from jaxchoice.models.blp.integration.shifted import FollowingAim
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.blp.variances import from_covariance
from jaxchoice.random import splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]

REPLICATES, SWEEPS = 3000, 8
ORDER = 2, 0, 1  # of the random terms, in the root that multiplies shifted nodes
PRIOR = {
    "beta_mean": {"intercept": -2.0, "x": 0.2, "price": -0.3},
    "beta_variance": {"intercept": 0.2, "x": 0.1, "price": 0.05},
    "sd_median": {"intercept": 0.9, "x": 0.6},
    "sd_log_variance": 0.15,
    "correlation_df": 6,
    "shock_df": 9,
    "shock_scale": 0.08,
    "state_df": 10,
    "state_scale": 0.05,
    "first_stage_variance": 0.15,
    "first_stage_scale": 0.3,
}
CASES = {
    "dynamic": jc.BLP(
        "x + price",
        random=True,
        dynamic="1 + x",
        persistence={"x": 0.5},
        long_run_mean="beta_mean",
        nodes=5,
        prior=PRIOR,
    ),
    "instrumented": jc.BLP(
        "x + price",
        random=True,
        correlation="diagonal",
        instruments="cost",
        integration="plain",
        nodes=5,
        prior=PRIOR,
    ),
    "pooled, with two endogenous": jc.BLP(
        "x + price",
        random=True,
        shared="1",
        pooled="x",
        instruments="cost + wage",
        endogenous="x + price",
        nodes=5,
        prior=PRIOR | {"pooled_scale": 0.2},
    ),
}


def specify(name):
    """Two markets over periods 1, 2 and 4, with a product and a period missing."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(
        [[1, 2], [1, 2, 4], [1, 2]], names=["market", "period", "product"]
    ).to_frame(index=False)
    table[["x", "price", "cost"]] = rng.uniform(-1.3, 1.3, (12, 3))
    table["wage"] = rng.uniform(-1.3, 1.3, 12)
    table = table.drop([3, 8, 9]).assign(share=0.1)
    data = jc.ShareData.from_long(
        table, market="market", period="period", product="product", share="share"
    )
    spec = CASES[name]._specification(data)
    if not spec.rule.shifted:
        return spec
    return dataclasses.replace(spec, rule=dataclasses.replace(spec.rule, order=ORDER))


def from_the_prior(rng, spec):
    prior, n, dim = spec.prior, REPLICATES, 3

    def inverse_wishart(df, scale, size):
        return scipy.stats.invwishart.rvs(df, np.diag(scale), size, rng)

    s_root = np.linalg.cholesky(inverse_wishart(prior.correlation_df, np.ones(dim), n))
    lengths = np.linalg.norm(s_root, axis=2)
    sd = prior.values("sd_median") * np.exp(0.15**0.5 * rng.normal(size=(n, dim)))
    root = sd[..., None] * (s_root / lengths[..., None] if spec.correlated else np.eye(dim))
    state = prior.state_df * prior.state_scale / rng.chisquare(prior.state_df, (n, 2))
    count = len(spec.endogenous)
    scales = prior.shock_df * np.array([0.3] * count + [prior.shock_scale])
    omega = inverse_wishart(prior.shock_df + count, scales, (n, 2))
    pooled_sd = 0.2 * np.abs(rng.standard_t(4, (n, spec.pooled.sum())))
    variances = from_covariance(omega.reshape(n, 2, count + 1, count + 1), state, pooled_sd)

    variance = np.append(prior.values("beta_variance"), [0.15] * 3 * count)
    path = [rng.normal(0, variance**0.5, (n, 2, variance.size))]
    if spec.pooled.any():
        path[0][:, 1, :2] = path[0][:, 0, :2]
        path[0] = np.dstack([path[0], path[0][..., 1]])
        path[0][..., 1] += rng.normal(0, pooled_sd, (n, 2))
    for _ in range(3 if spec.dynamic.any() else 0):
        noise = state[..., None] * [1, prior.state_weight["x"], 0]
        path.append([1, 0.5, 1] * path[-1] + rng.normal(0, noise**0.5))
    path = np.stack(path[:2] + path[3:], 2)
    return root, lengths, variances, path


def first_stages(spec, states):
    """What the instruments predict of the endogenous variables, which are the last regressors."""
    count = len(spec.endogenous)
    gamma = states[..., 3 : 3 + 3 * count].reshape(*states.shape[:2], count, 3)
    return np.matvec(gamma, spec.stage.matrix if spec.stage else np.zeros(3))


def some_aim(cells):
    """Any fixed aim gives a valid model, so this one is aimed at nothing in particular."""
    rng = np.random.default_rng(2)
    axes = np.linalg.qr(rng.normal(size=cells.aim.axes.shape))[0]
    # Some sds reach ten, and shifts that followed those closely would overflow the shares.
    return FollowingAim(*(rng.normal(0, sd, cells.aim.fixed.shape) for sd in (0.25, 0.04)), axes)


def shifted_shares(spec, utility, x, root):
    """Each option's own importance sample, rescaled so that the shares sum to one."""
    cells = jax.device_get(spec.target().panel.cells)
    (fixed, following, axes), shares = some_aim(cells), np.zeros_like(utility)
    if spec.correlated:
        rows = root[:, list(ORDER)]
        root = np.linalg.cholesky(rows @ rows.mT)[:, np.argsort(ORDER)]
    for cell in range(spec.data.cell[-1] + 1):
        rows, estimates = spec.data.cell == cell, []
        nodes = (axes[0, cell] @ cells.nodes[0, cell]).T
        for option in range(rows.sum() + 1):
            tastes = nodes + (fixed[0, cell, option] + following[0, cell, option] @ root)[:, None]
            weights = np.exp(((nodes**2).sum(1) - (tastes**2).sum(2)) / 2)
            inside = utility[:, rows, None] + x[:, rows] @ root @ tastes.mT
            choices = scipy.special.softmax(np.pad(inside, ((0, 0), (1, 0), (0, 0))), 1)
            estimates.append((choices[:, option] * weights).sum(1))
        shares[:, rows] = (estimates / np.sum(estimates, 0))[1:].T
    return shares


def fresh_data(rng, spec, root, variances, path):
    """Shares, loadings, prices and mean utilities, by replicate and row."""
    data = spec.data
    residual, _, price, slope = (np.array(v)[:, data.market] for v in variances[:4])
    states = np.array(path)[:, data.market, data.period * spec.dynamic.any()]
    x = np.tile(spec.terms.factors.matrix, (REPLICATES, 1, 1))
    errors = rng.normal(0, np.dstack([price, residual]) ** 0.5)
    for k in range(price.shape[2]):
        errors[..., k + 1] += (slope[..., k, :] * errors[..., :-1]).sum(2)
    x[..., 3 - price.shape[2] :] = first_stages(spec, states) + errors[..., :-1]
    utility = (x * (states[..., :3] + spec.prior.values("beta_mean"))).sum(2) + errors[..., -1]
    if spec.rule.shifted:
        return shifted_shares(spec, utility, x, np.array(root)), x, utility
    odds = np.exp(utility[..., None] + x @ np.array(root) @ spec.nodes.T)
    return (odds / (1 + (data.cell == data.cell[:, None]) @ odds)).mean(2), x, utility


def sweeper(spec, method, unknowns):
    """One sweep for every replicate, each on its own data, with tuning that ignores the data."""
    problem = dataclasses.replace(CASES["dynamic"].bind(spec.data), spec=spec)
    sampler, (first,) = problem.start(method, 1, np.random.default_rng(0))
    if method == "default":
        # The slopes between several errors make a stiffer posterior, in which long steps diverge.
        step_size = 0.3 if len(spec.endogenous) > 1 else 0.5
        sampler, first = tuned(sampler, first, unknowns[0], unknowns[2], step_size)
        # One case has the float32 gradients of a model with many random terms.
        sampler = dataclasses.replace(sampler, low_precision_gradients=bool(spec.pooled.any()))
    else:
        first = first._replace(step_size=np.array([0.35, 0.2]))
    (sampler, first), blocks = jax.device_put((sampler, first)), Blocks.of(spec.data, 5)
    panel = sampler.target.panel
    if spec.rule.shifted:
        panel = panel._replace(cells=panel.cells._replace(aim=some_aim(panel.cells)))

    def pad(values):
        return jnp.zeros((*blocks.shape, *values.shape[1:])).at[blocks.places].set(values)

    def sweep(replicate):
        key, (root, lengths, variances, path), (shares, x, _) = replicate
        cells = panel.cells._replace(shares=pad(shares), loadings=pad(x))
        own = density.make_panel(
            cells,
            panel.regressors.at[..., :3].set(pad(x)),
            pad(x @ spec.prior.values("beta_mean")),
            pad(x[:, 3 - len(spec.endogenous) :]),
            *(panel.market, panel.step, panel.rows, panel.column, panel.equation),
            steps=panel.gram.shape[1],
        )
        mine = eqx.tree_at(lambda s: s.target.panel, sampler, own)
        target, position = mine.target, mine.target.position(root, variances)
        (value, solution), gradient = jax.value_and_grad(target.log_density, has_aux=True)(
            position, starting_from(cells)
        )
        fields = {"position": position, "path": path, "utility": solution.utility}
        if method == "default":
            fields |= {"log_density": value} | at_any_turn(key, gradient)
        else:
            fields |= {"lengths": lengths, "log_determinant": solution.log_determinant.sum()}
        state, stats = mine.step(key, first._replace(**fields), jnp.array(0.0))
        unknowns = target.root(state.position), getattr(state, "lengths", lengths)
        unknowns += target.variances(state.position), state.path
        return unknowns, state.utility[blocks.places], stats

    return jax.jit(lambda *replicates: jax.lax.map(sweep, replicates))


def statistics(spec, unknowns, x, utility):
    root, lengths, variances, path = jax.tree.map(np.array, unknowns)
    data, sd = spec.data, np.linalg.norm(root, axis=2)
    states = path[:, data.market, data.period * spec.dynamic.any()]
    shock = utility - (x * (states[..., :3] + spec.prior.values("beta_mean"))).sum(2)
    shock /= np.sqrt(variances.shock[:, data.market])
    columns = [np.log(sd), np.log(lengths), np.log(variances.residual), path, shock]
    columns += [(root @ root.mT / sd[:, None] / sd[..., None])[:, *np.tril_indices(3, -1)]]
    if spec.stage:
        error = x[..., 3 - len(spec.endogenous) :] - first_stages(spec, states)
        error /= np.sqrt(variances.price[:, data.market])
        columns += [np.log(variances.price), variances.slope, error]
        columns += [error * shock[..., None] * np.sign(variances.slope[:, data.market, -1])]
        if spec.pooled.any():
            columns += [np.log(variances.pooled_sd)]
            columns += [(path[..., 0, 1] - path[..., 0, -1]) / variances.pooled_sd]
    else:
        steps = np.diff(path[..., 0]) / np.sqrt(variances.state[..., None])
        columns += [np.log(variances.state), steps]
    values = np.hstack([column.reshape(REPLICATES, -1) for column in columns])
    return np.hstack([values, values**2, (shock**2).mean(1, keepdims=True)])


def largest_z(name, method):
    spec, rng = specify(name), np.random.default_rng(1)
    unknowns = from_the_prior(rng, spec)
    sweep = sweeper(spec, method, unknowns)
    for number in range(SWEEPS):
        data = fresh_data(rng, spec, unknowns[0], *unknowns[2:])
        if number == 0:
            before = statistics(spec, unknowns, *data[1:])
        keys = jax.random.split(splitmix_key(number), REPLICATES)
        unknowns, utility, stats = sweep(keys, unknowns, data)
        assert not stats["failed_inversions"].any()
    # With pooling there are so many coordinates that few leaps on the prior are accepted.
    assert_moves(stats, by_leaps=not spec.pooled.any())
    return np.abs(z_scores(statistics(spec, unknowns, data[1], np.array(utility)) - before)).max()


@pytest.mark.parametrize(
    ("name", "method"),
    grid(
        ["dynamic", "instrumented"],
        ["default", "published"],
        slow=lambda *case: case != ("dynamic", "default"),
    ),
)
def test_a_sweep_keeps_the_joint_law(name, method):
    assert largest_z(name, method) < LARGEST_Z


@pytest.mark.slow
def test_a_sweep_keeps_the_joint_law_of_pooled_factors_and_several_endogenous_variables():
    assert largest_z("pooled, with two endogenous", "default") < LARGEST_Z


@pytest.mark.slow
def test_a_wrong_prior_for_the_pooled_sd_is_caught(monkeypatch):
    monkeypatch.setattr(Specification, "pooled_scale", np.array([0.1]))
    assert largest_z("pooled, with two endogenous", "default") > LARGEST_Z


@pytest.mark.slow
def test_a_dropped_jacobian_is_caught(monkeypatch):
    def without(*arguments, invert=density.invert_cells):
        solution = invert(*arguments)
        return solution._replace(log_determinant=0 * solution.log_determinant)

    monkeypatch.setattr(density, "invert_cells", without)
    assert largest_z("dynamic", "default") > LARGEST_Z


def test_a_wrong_degree_of_freedom_is_caught(monkeypatch):
    draw = published._scaled_inverse_chi_squared
    monkeypatch.setattr(
        published, "_scaled_inverse_chi_squared", lambda k, df, s: draw(k, df + 1, s)
    )
    assert largest_z("instrumented", "published") > LARGEST_Z

"""Absorbed effects, a base product and held-out cells, against dense dummies and dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from checks import assert_gradients, assert_mean
from dense_markets import (
    PRIOR,
    TABLE,
    TWO,
    at_a_point,
    dense_model,
    error_covariances,
    read,
)
from tiers import first_only
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.models.blp import labelling
from jaxchoice.models.blp.integration.cells import starting_from
from jaxchoice.models.blp.predict.scoring import held_out_log_density

pytestmark = pytest.mark.usefixtures("x64")
INSIDE = TABLE.assign(
    share=TABLE["share"] / TABLE.groupby(["market", "period"])["share"].transform("sum")
)
# The utility, the other settings, and the base product.
MODELS = {
    "products": ("price + size", {"absorb": "product", "pooled": "price"}, None),
    "two ways": ("price + size", {"absorb": "product + period", "shared": True, **TWO}, None),
    "periods": ("brand + price", {"absorb": "period", "dynamic": "brand + price"}, None),
    "a base": ("price", {"absorb": "brand", "instruments": "cost"}, 1),
}


def bound(name):
    utility, settings, base = MODELS[name]
    data = read(TABLE) if base is None else read(INSIDE, base=base)
    return jc.BLP(utility, prior=PRIOR, **settings), data


def dummies(data, columns):
    table = data.attributes.assign(market=data.market).astype(str)
    blocks = [pd.get_dummies(table["market"] + "," + table[column]) for column in columns]
    return np.hstack(blocks).astype(float)


def draws_at(spec, target, position, padded, count):
    """Draws of all that is reported, given a position."""
    report = jax.device_put(spec.report())

    def one(key):
        key_path, key_effects = jax.random.split(key)
        path = target.draw_path(key_path, padded, target.variances(position))
        values = report.population(target, position, path) | report.details(path)
        return values | report.effects(key_effects, target, position, path, padded)

    draws = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), count))
    return labelling.label(spec, {name: np.array(own)[None] for name, own in draws.items()})


@pytest.mark.ci
@pytest.mark.parametrize("name", first_only(MODELS))
def test_absorbing_is_a_flat_prior_on_dense_dummies(name):
    (model, data), settings = bound(name), MODELS[name][1]
    spec, target, position, utility, padded = at_a_point(model, data)
    x, equations = spec.terms.factors.matrix, len(spec.endogenous) + 1
    columns = model.absorb.split(" + ") + ["period"] * (not data.has_outside_good)
    contrasts = np.kron(np.eye(equations), scipy.linalg.null_space(dummies(data, columns).T))
    variances = jax.device_get(target.variances(position))
    covariance = contrasts.T @ dense_model(spec, variances, settings)[1] @ contrasts
    observed = np.append(spec.stage.price.T if spec.stage else [], utility)
    values = (observed + np.pad(0.4 * x.sum(1), (observed.size - len(x), 0))) @ contrasts
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(values)
    assert jax.jit(lambda: target.utility_log_density(position, padded))() == pytest.approx(
        expected
    )
    assert_gradients(target.utility_log_density, position, padded)

    # What the drawn coefficients and effects leave must have the posterior law of the errors.
    labelled = draws_at(spec, target, position, padded, 4000)
    draws = labelling.unlabel(spec, labelled)
    rows = list(zip(x, data.market, data.period, strict=True))
    parts = [np.nan_to_num(labelling.factors_at(spec, draws, m, t)) @ own for own, m, t in rows]
    parts = [np.transpose(parts) + labelling.effects_at(spec, draws, data)]
    for k in range(equations - 1):
        explained = np.nansum(draws.first_stage[:, data.market, k] * spec.stage.matrix, 2)
        parts.insert(k, explained + labelling.effects_at(spec, draws, data, endogenous=k))
    errors = observed - np.hstack(parts)
    markets = enumerate(error_covariances(variances))
    prior = sum(np.kron(own, np.diag(data.market == market)) for market, own in markets)
    gain = prior @ contrasts @ np.linalg.inv(covariance)
    away, posterior = errors - gain @ values, prior - gain @ contrasts.T @ prior
    # The intercepts depend on the markets' mean errors. With a base, cells' levels are unknown.
    probes = np.kron(np.eye(equations), dummies(data, ["market"]))
    probes = np.hstack([probes, np.random.default_rng(0).normal(size=(observed.size, 6))])
    if not data.has_outside_good:
        within = np.kron(np.eye(equations), scipy.linalg.null_space(dummies(data, ["period"]).T))
        probes = within @ within.T @ probes[:, -6:]
    away = away @ probes
    assert_mean(away, 0)
    assert_mean(away[:, None] * away[..., None], probes.T @ posterior @ probes)

    groups = np.ones((len(x), 1)) if model.shared else dummies(data, ["market"])
    np.testing.assert_allclose(labelling.effects_at(spec, draws, data) @ groups, 0, atol=1e-8)


@pytest.mark.standard
def test_the_choice_of_base_changes_nothing():
    model = jc.BLP(
        "brand + log(price)",
        random="log(price) + brand",
        pooled="brand",
        integration="plain",
        nodes=9,
    )
    table, answers = INSIDE.assign(brand=INSIDE["brand"].mask(INSIDE["product"] == 1, "d")), []

    @jax.jit
    def evaluated(target, report, position):
        value, solution = target.log_density(position, starting_from(target.panel.cells))
        path = target.mean_path(solution.utility, target.variances(position))
        return value, report.population(target, position, path)

    for base in (0, 1):
        spec, target, position, *_ = at_a_point(model, data := read(table, base=base))
        value, draw = jax.device_get(evaluated(target, spec.report(), position))
        answers.append((value, fit_of(model, data, [draw]).posterior["beta"]))
    (first, against_a), (second, against_d) = answers
    assert first == pytest.approx(second, abs=1e-7)
    assert list(against_a["term"]) == ["brand=b", "brand=c", "brand=d", "log(price)"]
    np.testing.assert_allclose(against_a[..., -1], against_d[..., -1])
    np.testing.assert_allclose(against_a[..., :2] - against_a[..., 2], against_d[..., 1:3])
    assert "only of differences" in model.bind(data).cautions[0]


@pytest.mark.standard
@pytest.mark.parametrize(
    ("utility", "settings", "base"),
    [
        ("price + size", {"absorb": "product", **TWO}, None),
        ("brand + price", {"dynamic": True, "persistence": {"price": 0.6}}, None),
        ("brand + price", {"dynamic": "brand", "instruments": "cost"}, 1),
    ],
    ids=["effects", "dynamic", "a base"],
)
def test_the_density_of_held_out_cells(utility, settings, base):
    table = TABLE if base is None else INSIDE
    data, new = (read(table[own], base=base) for own in (table.period <= 3, table.period > 3))
    model = jc.BLP(utility, prior=PRIOR, **settings)
    spec, target, position, _, padded = at_a_point(model, data)
    draws = labelling.unlabel(spec, draws_at(spec, target, position, padded, 2))
    values = np.random.default_rng(0).normal(size=(2, new.market.size)) * ~new.is_base
    found = held_out_log_density(spec, draws, new, values)

    x, variances = spec.matrices(new)[0], jax.device_get(target.variances(position))
    rho = np.where(np.array(spec.terms.factors.names) == "price", 0.6 if base is None else 1, 1)
    for cell in range(new.cell.max() + 1):
        own = new.cell == cell
        market, gap = new.market[own][0], new.periods[new.period[own][0]] - 3
        last, mean = labelling.factors_at(spec, draws, market, -1)[1], draws.long_run[1, market]
        last = np.where(spec.dynamic, mean + rho**gap * (last - mean), last)
        centre = x[own] @ np.nan_to_num(last) + labelling.effects_at(spec, draws, new)[1, own]
        errors = list(error_covariances(variances))[market]
        slopes = np.linalg.solve(errors[:-1, :-1], errors[:-1, -1])
        for k, name in enumerate(spec.endogenous):
            explained = spec.stage.recoded(new, spec.terms, {})
            explained = explained @ np.nan_to_num(draws.first_stage[1, market, k])
            explained += labelling.effects_at(spec, draws, new, endogenous=k)[1]
            centre += slopes[k] * (new.attributes[name].to_numpy() - explained)[own]
        moves = spec.dynamic * variances.state[market] * sum(rho ** (2 * n) for n in range(gap))
        identity = np.eye(own.sum())
        covariance = (
            x[own] * moves @ x[own].T + (errors[-1, -1] - slopes @ errors[:-1, -1]) * identity
        )
        differences = (identity - new.is_base[own])[~new.is_base[own]]
        distribution = scipy.stats.multivariate_normal(
            differences @ centre, differences @ covariance @ differences.T
        )
        assert found[1, cell] == pytest.approx(distribution.logpdf(differences @ values[1, own]))


def test_a_term_with_very_many_levels_is_absorbed_unasked():
    simulation = jc.BLP("price", absorb="product").simulate(
        brands=520, periods=2, beta={"intercept": -9.0}
    )
    problem = jc.BLP("product + price").bind(simulation.data)
    assert problem.describe()["Absorbed"] == "product (520 effects)"
    assert problem.spec.terms.factors.names == ["intercept", "price"]
    assert "'product' has over 500 levels" in problem.cautions[0]
    assert simulation.latent["effect"].sel(level="product=p7").size == 1


@pytest.mark.parametrize(
    "ids",
    [
        TABLE["product"] + 10**17,
        TABLE["product"].astype(float),
        TABLE["product"].map("00{}".format).replace("004", "4-b"),
        pd.to_datetime(TABLE["product"], unit="D"),
    ],
    ids=["long", "widened", "codes", "dates"],
)
def test_ids_of_any_kind_are_absorbed(ids):
    data = read(TABLE.assign(code=ids))
    own, plain = (jc.BLP("price", absorb=name).bind(data).spec for name in ("code", "product"))
    np.testing.assert_array_equal(own.terms.effects.effect, plain.terms.effects.effect)


def test_absorbed_effects_hold_the_mean_of_a_random_term():
    data = read(TABLE.assign(sugar=TABLE["product"] ** 0.5))
    model = jc.BLP("0 + price", random="1 + price + sugar", absorb="product")
    assert model.bind(data).spec.terms.random_names == ["intercept", "price", "sugar"]


def test_new_data_find_their_effects_by_label():
    model, data = bound("two ways")
    spec = model.bind(data).spec
    draw = {"effect": np.random.default_rng(0).normal(size=spec.terms.effects.count)}
    labelled = fit_of(model, data, [draw]).posterior
    draws, rows = labelling.unlabel(spec, labelled), "market == 'south' and product == 1"
    effects = labelled["effect"].sel(level=["south,product=1", "south,period=5"])
    new = read(TABLE.query(f"{rows} and period == 5"))
    assert labelling.effects_at(spec, draws, new).item() == pytest.approx(effects.sum().item())
    with pytest.raises(jc.InputError, match=r"'period' is unknown for .* lacked that level"):
        labelling.effects_at(spec, draws, read(TABLE.query(rows).eval("period = period + 1")))


@pytest.mark.parametrize(
    ("utility", "settings", "base", "message"),
    [
        ("brand + price", {"absorb": "product"}, None, "'brand=a', .* cannot be told from the abs"),
        ("price", {"absorb": "product", "dynamic": "price"}, None, "last over several periods"),
        ("price", {"absorb": "period", "dynamic": "1"}, None, 'Take "1" out of dynamic'),
        ("brand + price", {"absorb": "brand", "shared": "brand"}, None, "each market has its own"),
        ("price", {"absorb": "product:period"}, None, "Every row is fitted exactly"),
        ("price", {"absorb": "size"}, None, "'size' holds fractions"),
        ("price", {"absorb": "period", "instruments": "I(period**2)"}, None, "given the absorbed"),
        ("price", {"random": "1"}, 0, 'Take "1" out of random'),
        ("price", {"random": "I(period)"}, 0, "tastes for it change no share"),
        ("price + I(period)", {}, 0, "cannot be told from each period's level"),
        ("price", {"absorb": "period"}, 0, "Take 'period' out of absorb"),
    ],
)
def test_refusals(utility, settings, base, message):
    with pytest.raises(jc.InputError, match=message):
        jc.BLP(utility, **settings).bind(read(TABLE if base is None else INSIDE, base=base))

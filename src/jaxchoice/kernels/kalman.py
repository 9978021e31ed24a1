"""The Kalman filter and smoothers, for many noisy observations of a few independent factors.

    values[t] = loadings[t] @ state[t] + N(0, variance I)
    state[t + 1] = transition[t] * state[t] + N(0, diag(noise[t]))

The observations are called readings. Each period's readings enter in information form, through
`loadings.T @ loadings` and `loadings.T @ values`. So a step costs the cube of the number of states,
however many readings it has.

On a GPU, `parallel_kalman` takes the place of each loop over the periods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxchoice._xla.linalg import inverse_root
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import parallel_kalman
from jaxchoice.kernels.parallel_kalman import LinearStep, ObservedStep


class Dynamics(NamedTuple):
    """The prior of the states, `state[t + 1] = transition[t] * state[t] + N(0, diag(noise[t]))`.

    A factor that is constant over time has a transition of one and no noise. Every state must keep
    some variance, so `variance` must be positive, and so must `noise` wherever `transition` is
    zero. The last period's transition and noise are not used.

    Attributes:
        mean: The mean of the first period's state, of shape (state,).
        variance: The variances of the first period's state, or its whole covariance matrix.
        transition: The autoregressive coefficient of each state, of shape (time, state).
        noise: The variance of each state's innovation, of shape (time, state).
    """

    mean: Float[Array, " state"]
    variance: Float[Array, " state"] | Float[Array, "state state"]
    transition: Float[Array, "time state"]
    noise: Float[Array, "time state"]


class Readings(NamedTuple):
    """The observations, `values[t] = loadings[t] @ state[t] + N(0, variance I)`.

    Attributes:
        values: The observed values, of shape (time, reading).
        loadings: Their coefficients on the states, of shape (time, reading, state).
        variance: The error variance that all the observations share, as a scalar array.
        present: Which values were observed, of shape (time, reading). Where it is false, the values
            and loadings are ignored.
    """

    values: Float[Array, "time reading"]
    loadings: Float[Array, "time reading state"]
    variance: Float[Array, ""]
    present: Bool[Array, "time reading"]


class Evidence(NamedTuple):
    """What each period's readings say about its state, in information form.

    Their log likelihood is `weighted @ state - state @ precision @ state / 2`, up to a constant.
    """

    precision: Float[Array, "time state state"]
    weighted: Float[Array, "time state"]


class Moments(NamedTuple):
    """Each period's mean and covariance of the state."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]


class _Step(NamedTuple):
    """What the forward pass leaves for the backward pass."""

    mean: Array  # filtered
    covariance: Array
    surprise: Array  # the evidence's gradient at the predicted mean


def _forward(dynamics: Dynamics, evidence: Evidence) -> tuple[Array, _Step]:
    """The evidence's log marginal likelihood, and the filter's `_Step` for each period."""

    def step(predicted: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        (mean, covariance), (precision, weighted, transition, noise) = predicted, period
        prior_factor = inverse_root(covariance)
        posterior_factor = inverse_root(prior_factor.T @ prior_factor + precision)
        covariance, surprise = posterior_factor.T @ posterior_factor, weighted - precision @ mean
        update = covariance @ surprise
        exponent = (mean @ (weighted + surprise) + surprise @ update) / 2
        mean += update
        prediction = (
            transition * mean,
            covariance * jnp.outer(transition, transition) + jnp.diag(noise),
        )
        return prediction, (
            exponent,
            jnp.diag(prior_factor) * jnp.diag(posterior_factor),
            _Step(mean, covariance, surprise),
        )

    variance = dynamics.variance
    initial = dynamics.mean, variance if variance.ndim == 2 else jnp.diag(variance)
    periods = *evidence, *dynamics[2:]
    if on_gpu():
        slopes, noise = map(jax.vmap(jnp.diag), dynamics[2:])
        observed = ObservedStep(slopes, jnp.zeros_like(evidence.weighted), noise, *evidence)
        symmetric = initial[0], (initial[1] + initial[1].T) / 2  # so that its gradient is too
        mean, covariance = parallel_kalman.predicted(symmetric, observed)
        _, (exponents, shrinkage, steps) = jax.vmap(step)((mean[:-1], covariance[:-1]), periods)
    else:
        _, (exponents, shrinkage, steps) = jax.lax.scan(step, initial, periods)
    return exponents.sum() + jnp.log(shrinkage).sum(), steps


def _smooth(dynamics: Dynamics, evidence: Evidence) -> Moments:
    """Each period's moments of the state, given all the evidence.

    The backward pass carries the later readings' score and information about the next period's
    state, which are Durbin and Koopman's r and N.
    """
    steps = _forward(dynamics, evidence)[1]
    size = dynamics.mean.size
    passed_on = jnp.eye(size) - evidence.precision @ steps.covariance

    def step(later: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        passed, precision, surprise, transition = period
        score, information = transition * later[0], later[1] * jnp.outer(transition, transition)
        return (passed @ (surprise + score), passed @ (precision + information @ passed.T)), later

    periods = passed_on, evidence.precision, steps.surprise, dynamics.transition
    zeros = jnp.zeros(size, passed_on.dtype), jnp.zeros((size, size), passed_on.dtype)
    if on_gpu():  # the score and the information change as a mean and a covariance do
        backwards = LinearStep(
            (passed_on * dynamics.transition[:, None])[::-1],
            jnp.matvec(passed_on, steps.surprise)[::-1],
            (passed_on @ evidence.precision)[::-1],
        )
        score, information = (x[-2::-1] for x in parallel_kalman.propagated(zeros, backwards))
    else:
        _, (score, information) = jax.lax.scan(step, zeros, periods, reverse=True)
    cross_covariance = steps.covariance * dynamics.transition[:, None]
    # Under two `vmap`s, XLA's GPU compiler would otherwise mix up these arrays' batch axes.
    cross_covariance, information = jax.lax.optimization_barrier((cross_covariance, information))
    return Moments(
        steps.mean + jnp.einsum("tij,tj->ti", cross_covariance, score),
        steps.covariance - cross_covariance @ information @ cross_covariance.mT,
    )


def _draw_path(
    key: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, error: Float[Array, "time state"]
) -> Float[Array, "time state"]:
    """`simulation_smoother` for evidence. `error[t]` must be a fresh N(0, precision[t]) draw."""
    initial_variance, correlated = dynamics.variance, dynamics.variance.ndim == 2
    variances = dynamics.noise[:-1]
    variances = jnp.vstack(
        [jnp.ones_like(dynamics.mean) if correlated else initial_variance, variances]
    )
    # A constant factor has a variance of zero, where the square root's derivative is infinite.
    sd = jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    shocks = sd * jax.random.normal(key, sd.shape, sd.dtype)
    if correlated:
        # A covariance times the transposed inverse of its Cholesky factor is that factor.
        # The products are written out, since XLA's own do not compile here for a GPU.
        whitened = (shocks[0][:, None] * inverse_root(initial_variance)).sum(0)
        shocks = shocks.at[0].set((initial_variance * whitened).sum(1))

    def step(carried: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        state = carried + period[0]
        return period[1] * state, state

    if on_gpu():
        moves = LinearStep(jax.vmap(jnp.diag)(dynamics.transition[:-1]), shocks[1:])
        (path,) = parallel_kalman.propagated((shocks[0],), moves)
    else:
        _, path = jax.lax.scan(step, jnp.zeros_like(sd[0]), (shocks, dynamics.transition))
    simulated = jnp.einsum("tij,tj->ti", evidence.precision, path) + error
    return path + _smooth(dynamics, evidence._replace(weighted=evidence.weighted - simulated)).mean


def _standardised(readings: Readings) -> tuple[Array, Array, Evidence]:
    scale = jnp.sqrt(readings.variance)
    values = jnp.where(readings.present, readings.values, 0) / scale
    loadings = jnp.where(readings.present[..., None], readings.loadings, 0) / scale
    weighted = jnp.einsum("tjk,tj->tk", loadings, values)
    return values, loadings, Evidence(loadings.mT @ loadings, weighted)


def kalman_filter(dynamics: Dynamics, readings: Readings) -> tuple[Float[Array, ""], Moments]:
    """Run the Kalman filter on a linear normal state-space model.

    Args:
        dynamics: The prior of the states.
        readings: The observations.

    Returns:
        The log likelihood of the observations, and the moments of each period's state given the
            observations up to and including that period. The moments are a named tuple of `mean`,
            of shape (time, state), and `covariance`, of shape (time, state, state).

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import kalman

        ones = jnp.ones((3, 1))  # a random walk, observed once in each of three periods
        dynamics = kalman.Dynamics(jnp.zeros(1), jnp.ones(1), transition=ones, noise=0.1 * ones)
        readings = kalman.Readings(2 * ones, ones[..., None], jnp.array(0.5), present=ones > 0)
        log_likelihood, filtered = kalman.kalman_filter(dynamics, readings)
        ```
    """
    values, _, evidence = _standardised(readings)
    value, steps = _forward(dynamics, evidence)
    normaliser = readings.present.sum() * jnp.log(2 * jnp.pi * readings.variance)
    return value - ((values**2).sum() + normaliser) / 2, Moments(steps.mean, steps.covariance)


def kalman_smoother(dynamics: Dynamics, readings: Readings) -> Moments:
    """Find the mean and covariance of each period's state, given all the observations.

    Args:
        dynamics: The prior of the states.
        readings: The observations.

    Returns:
        A named tuple of `mean`, of shape (time, state), and `covariance`, of shape (time, state,
            state).

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import kalman

        ones = jnp.ones((3, 1))  # a random walk, observed once in each of three periods
        dynamics = kalman.Dynamics(jnp.zeros(1), jnp.ones(1), transition=ones, noise=0.1 * ones)
        readings = kalman.Readings(2 * ones, ones[..., None], jnp.array(0.5), present=ones > 0)
        mean, covariance = kalman.kalman_smoother(dynamics, readings)
        ```
    """
    return _smooth(dynamics, _standardised(readings)[2])


def simulation_smoother(
    key: PRNGKeyArray, dynamics: Dynamics, readings: Readings
) -> Float[Array, "time state"]:
    """Draw the whole path of states given the observations, as in Durbin and Koopman (2002).

    Args:
        key: A JAX random key.
        dynamics: The prior of the states.
        readings: The observations.

    Returns:
        One draw from the joint posterior of all periods' states, of shape (time, state).

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import kalman

        ones = jnp.ones((3, 1))  # a random walk, observed once in each of three periods
        dynamics = kalman.Dynamics(jnp.zeros(1), jnp.ones(1), transition=ones, noise=0.1 * ones)
        readings = kalman.Readings(2 * ones, ones[..., None], jnp.array(0.5), present=ones > 0)
        path = kalman.simulation_smoother(jax.random.key(0), dynamics, readings)
        ```
    """
    key_path, key_readings = jax.random.split(key)
    values, loadings, evidence = _standardised(readings)
    errors = jax.random.normal(key_readings, values.shape, values.dtype)
    return _draw_path(key_path, dynamics, evidence, jnp.einsum("tjk,tj->tk", loadings, errors))

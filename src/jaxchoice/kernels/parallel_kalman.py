"""The recursions of a Kalman filter and smoother, for all the periods at once.

Each period's step is a function of a kind that is closed under composition, so neighbouring steps
can be joined in pairs, and those pairs in pairs again (Särkkä and García-Fernández 2021). That does
about twice the arithmetic of a loop, in a number of rounds that grows only as the log of the number
of periods. It is the form that suits a GPU.

No covariance is inverted, so states may have no variance. Every array has the periods on its first
axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxchoice._xla.linalg import solve_stack


class LinearStep(NamedTuple):
    """The step `later = slopes @ earlier + mean + N(0, covariance)`.

    With a covariance of `None` the step has no noise.
    """

    slopes: Float[Array, "time state state"]
    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"] | None = None


class ObservedStep(NamedTuple):
    """A `LinearStep`, and evidence in information form about the state from which it starts."""

    slopes: Float[Array, "time state state"]
    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    precision: Float[Array, "time state state"]
    weighted: Float[Array, "time state"]


def _times(
    matrices: Float[Array, "time state state"], vectors: Float[Array, "time state"]
) -> Float[Array, "time state"]:
    """`jnp.matvec` written out, since XLA's own product may not compile on a scan's slices."""
    return (matrices * vectors[:, None]).sum(2)


def _followed_by(earlier: LinearStep, later: LinearStep) -> LinearStep:
    covariance = None
    if earlier.covariance is not None and later.covariance is not None:
        covariance = later.slopes @ earlier.covariance @ later.slopes.mT + later.covariance
    mean = _times(later.slopes, earlier.mean) + later.mean
    return LinearStep(later.slopes @ earlier.slopes, mean, covariance)


def _joined(earlier: ObservedStep, later: ObservedStep) -> ObservedStep:
    """Two steps as one, with the state between them integrated out."""
    size = earlier.mean.shape[-1]
    # The middle state's distribution, given the first state and the later evidence.
    mean = earlier.mean + _times(earlier.covariance, later.weighted)
    solved = solve_stack(
        jnp.eye(size, dtype=mean.dtype) + earlier.covariance @ later.precision,
        jnp.concatenate([earlier.slopes, earlier.covariance, mean[..., None]], -1),
    )
    slopes, covariance = solved[..., :size], solved[..., size:-1]
    middle = LinearStep(slopes, solved[..., -1], (covariance + covariance.mT) / 2)
    precision = slopes.mT @ later.precision @ earlier.slopes
    surprise = later.weighted - _times(later.precision, earlier.mean)
    whole = _followed_by(middle, LinearStep(*later[:3]))
    assert whole.covariance is not None
    return ObservedStep(
        whole.slopes,
        whole.mean,
        whole.covariance,
        earlier.precision + (precision + precision.mT) / 2,
        earlier.weighted + _times(slopes.mT, surprise),
    )


def _preceded_by(first: tuple[Array, ...], steps: tuple[Array | None, ...]) -> list[Array]:
    """The steps' arrays, after those of a step that ignores the state before it."""
    arrays = [array for array in steps if array is not None]
    heads = [None, *first, None, None]
    return [
        jnp.concatenate(
            [(jnp.zeros(array.shape[1:], array.dtype) if x is None else x)[None], array]
        )
        for x, array in zip(heads, arrays, strict=False)
    ]


def propagated(first: tuple[Array, ...], steps: LinearStep) -> tuple[Array, ...]:
    """The first state's mean and covariance, and then those after each step.

    For steps with no noise, `first` and the result hold only the means.
    """
    composed = jax.lax.associative_scan(_followed_by, LinearStep(*_preceded_by(first, steps)))
    return tuple(array for array in composed[1:] if array is not None)


def predicted(
    first: tuple[Float[Array, " state"], Float[Array, "state state"]], steps: ObservedStep
) -> tuple[Float[Array, "period state"], Float[Array, "period state state"]]:
    """The first state's mean and covariance, then each later one's given earlier evidence."""
    composed = jax.lax.associative_scan(_joined, ObservedStep(*_preceded_by(first, steps)))
    return composed.mean, composed.covariance


def remaining_evidence(
    steps: ObservedStep,
) -> tuple[Float[Array, "time state state"], Float[Array, "time state"]]:
    """The `precision` and `weighted` of all the evidence about each state, from its period on."""
    composed = jax.lax.associative_scan(lambda a, b: _joined(b, a), steps, reverse=True)
    return composed.precision, composed.weighted

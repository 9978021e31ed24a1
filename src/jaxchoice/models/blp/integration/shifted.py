"""One period's shares by importance sampling, with nodes shifted towards each option's buyers.

A small share comes from rare consumers, whom nodes drawn from the whole population miss. So option
j's share is averaged over the tastes `nodes + shifts[j]`, each weighted by the population's density
over that of the shifted nodes. Utility is linear in tastes, so for all the options together this
takes one matrix product, where a separate set of nodes for each would take an exponential of
options x options x nodes numbers.

The *options* are the outside good, which comes first, and then the products. Tastes are
standardised: `slopes = loadings @ root` for tastes with covariance `root @ root.T`.

The estimates need not sum to one, so it is the log odds against the outside good that are inverted.
Whatever the shifts, those are a one-to-one function of the mean utilities, and so the likelihood is
a proper density of the shares.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxchoice._xla.linalg import inverse_and_log_determinant, inverse_root
from jaxchoice.models.blp.integration.inversion import Curvature, Guess
from jaxchoice.models.blp.integration.nodes import fresh_nodes

# The search for the buyers' tastes stops at this distance from them, in standard deviations.
CLOSE_ENOUGH, MOST_STEPS = 0.02, 40
STEP_LENGTHS = 1.0, 0.4, 0.1, 0.02
# The pilot nodes, which find the mean buyer. They differ from every fit's nodes, or the shifts
# would be tuned to that fit's integration errors.
PILOT_SEED, PILOT_NODES_PER_TERM = (0, 0xA13), 64


def _with_outside(values: Array, outside: float | bool = 0) -> Array:
    return jnp.concatenate([jnp.full_like(values[:1], outside), values])


def _row_sums(matrix: Float[Array, "row column"]) -> Float[Array, " row"]:
    """As a product with ones, which XLA runs several times faster on CPU."""
    return matrix @ jnp.ones_like(matrix[0])


class Integral(NamedTuple):
    """The factors of every option's share at some mean utilities.

    With `totals = rivals @ spread`, option j's share is the mean of `own[j] / totals[j]` times
    `exp(log_scale[j])`.
    """

    rivals: Float[Array, "option option"]  # the odds of k for the typical buyer of j
    spread: Float[Array, "option node"]  # what each node multiplies k's odds by
    own: Float[Array, "option node"]  # the same for j, times the node's importance weight
    log_scale: Float[Array, " option"]

    @classmethod
    def at(
        cls,
        utility: Float[Array, " product"],
        slopes: Float[Array, "product random"],
        nodes: Float[Array, "random node"],
        shifts: Float[Array, "option random"],
        present: Bool[Array, " product"],
    ) -> Self:
        utility, slopes = _with_outside(utility), _with_outside(slopes)
        typical = jnp.where(_with_outside(present, True), utility + shifts @ slopes.T, -jnp.inf)
        best = jax.lax.stop_gradient(typical.max(1))
        return cls(
            jnp.exp(typical - best[:, None]),
            jnp.exp(slopes @ nodes),
            jnp.exp((slopes - shifts) @ nodes),
            utility + ((slopes - shifts / 2) * shifts).sum(1) - best,
        )

    def log_shares(self) -> Float[Array, " option"]:
        """The log of each option's estimated share. Those of absent products mean nothing."""
        ratios = self.own / (self.rivals @ self.spread)
        return self.log_scale + jnp.log(_row_sums(ratios) / ratios.shape[1])

    def shares(self, present: Bool[Array, " product"]) -> Float[Array, " option"]:
        """The shares that have the estimated log odds, and so sum to one."""
        return jax.nn.softmax(self.log_shares(), where=_with_outside(present, True))

    def moved(self, change: Float[Array, " product"]) -> Self:
        """This integral at other mean utilities, with no matrix exponentiated again."""
        change = _with_outside(change)
        return self._replace(
            rivals=self.rivals * jnp.exp(change), log_scale=self.log_scale + change
        )

    def buyers(self) -> "Buyers":
        reciprocal = 1 / (self.rivals @ self.spread)
        ratios = self.own * reciprocal
        weights = ratios * (1 / _row_sums(ratios))[:, None]
        choices = self.rivals * ((weights * reciprocal) @ self.spread.T)
        return Buyers(weights, reciprocal, choices)


class Buyers(NamedTuple):
    """Who buys each option. The derivative of log share j in utility k is I - `choices`."""

    weights: Float[Array, "option node"]  # each node's part in the option's sales
    reciprocal: Float[Array, "option node"]  # of the total of the odds
    choices: Float[Array, "option option"]  # the mean probability of k among the buyers of j


class ShiftedEquations(NamedTuple):
    """One period's equations in log odds about a start, for the solvers of `inversion`."""

    shares: Float[Array, " product"]  # one where absent
    present: Bool[Array, " product"]
    log_outside: Float[Array, ""]
    log_odds: Float[Array, " product"]
    integral: Integral

    @classmethod
    def of(cls, shares: Array, present: Array, integral: Integral) -> Self:
        log_outside = jnp.log1p(-jnp.where(present, shares, 0).sum())
        shares = jnp.where(present, shares, 1)
        return cls(shares, present, log_outside, jnp.log(shares) - log_outside, integral)

    def guess(self, shift: Array) -> Guess:
        logs = self.integral.moved(shift).log_shares()
        gap = jnp.where(self.present, self.log_odds - (logs[1:] - logs[0]), 0)
        return Guess(shift, gap, gap)

    def step(self, guess: Guess, inverse: Array) -> Array:
        return inverse @ guess.odds_gap

    def curvature(self, guess: Guess) -> Curvature:
        """The inverse Jacobian of the log odds, and the log determinant of that of the shares."""
        choices = self.integral.moved(guess.shift).buyers().choices
        rivalry = jnp.where(self.present[:, None], choices[1:, 1:] - choices[0, 1:], 0)
        identity = jnp.eye(len(rivalry), dtype=rivalry.dtype)
        inverse, log_determinant = inverse_and_log_determinant(identity - rivalry)
        return Curvature(inverse, log_determinant + jnp.log(self.shares).sum() + self.log_outside)


def gradients(
    integral: Integral,
    slopes: Float[Array, "product random"],
    nodes: Float[Array, "random node"],
    shifts: Float[Array, "option random"],
    present: Bool[Array, " product"],
    inverse: Float[Array, "product product"],
    by_utility: Float[Array, " product"],
    by_determinant: Float[Array, ""],
) -> tuple[Float[Array, "product random"], Float[Array, "option random"]]:
    """The gradients in slopes and shifts of a function of the utilities and the log determinant.

    `integral` is at the solution. Each `by_x` is the gradient in x, and each `by_log_x` that in its
    log. Automatic differentiation would make a second backward pass for the implicit part.
    """
    rivals, spread = integral[:2]
    weights, reciprocal, choices = integral.buyers()
    by_rivalry = jnp.where(present[:, None], -by_determinant * inverse.T, 0)
    by_choices = jnp.pad(jnp.vstack([-by_rivalry.sum(0), by_rivalry]), ((0, 0), (1, 0)))
    scaled, through_choices = weights * reciprocal, by_choices * rivals
    by_log_scaled = scaled * (through_choices @ spread)
    by_log_weights = by_log_scaled - weights * _row_sums(by_choices * choices)[:, None]
    by_totals = -(by_log_scaled + by_log_weights) * reciprocal
    by_log_rivals = by_choices * choices + rivals * (by_totals @ spread.T)

    # Mean utilities move so as to hold the log odds fixed.
    held = jnp.where(present, by_utility + by_log_rivals.sum(0)[1:], 0) @ inverse
    by_log_shares = jnp.append(held.sum(), -held)[:, None]
    by_log_rivals -= by_log_shares * choices
    by_spread = through_choices.T @ scaled + rivals.T @ (by_totals - by_log_shares * scaled)
    by_own = (by_log_weights + by_log_shares * weights) @ nodes.T
    by_slopes = (spread * by_spread) @ nodes.T + by_own + by_log_rivals.T @ shifts
    slopes = _with_outside(slopes)
    by_shifts = by_log_rivals @ slopes - by_own + by_log_shares * (slopes - shifts)
    return (by_slopes + by_log_shares * shifts)[1:], by_shifts


class Aim(NamedTuple):
    """Where one period's nodes go."""

    shifts: Float[Array, "option random"]
    # Orthogonal, with the directions in which choices turn most sharply in its first columns. The
    # first coordinates of Halton points are the most evenly spread, so they are laid along those.
    axes: Float[Array, "random random"]


class FollowingAim(NamedTuple):
    """An aim whose shifts are `fixed + following @ root`, and so move with the tastes.

    A product's typical buyer has tastes near `(own - rivals) @ root`, for its own loadings and the
    mean of those that this buyer chooses. Shifts that follow this cut the noise in the
    likelihood's gradient. But they overshoot if an sd changes much, so they follow only where the
    data pin the sds down.
    """

    fixed: Float[Array, "option random"]
    following: Float[Array, "option random"]
    axes: Float[Array, "random random"]

    def at(self, root: Float[Array, "random random"]) -> Aim:
        return Aim(self.fixed + self.following @ root, self.axes)


def aim(
    utility: Float[Array, " product"],
    slopes: Float[Array, "product random"],
    present: Bool[Array, " product"],
) -> Aim:
    """Aim at each option's mean buyer, by importance sampling round its likeliest one."""
    modes, axes = _likeliest_buyers(utility, slopes, present)
    dim = len(axes)
    nodes = axes @ fresh_nodes(PILOT_SEED, 1, PILOT_NODES_PER_TERM * dim, dim)[0]
    away = Integral.at(utility, slopes, nodes, modes, present).buyers().weights @ nodes.T
    usable = _with_outside(present, True)[:, None] & jnp.isfinite(away)
    return Aim(modes + jnp.where(usable, away, 0), axes)


def following_aim(
    root: Float[Array, "random random"],
    follows: Bool[Array, " random"],
    utility: Float[Array, " product"],
    loadings: Float[Array, "product random"],
    present: Bool[Array, " product"],
) -> FollowingAim:
    """An aim that equals `aim` at this `root`, and moves with the terms that `follows` marks."""
    shifts, axes = aim(utility, loadings @ root, present)
    loadings, present = _with_outside(loadings), _with_outside(present, True)
    choices = jax.nn.softmax(_with_outside(utility) + shifts @ (loadings @ root).T, where=present)
    following = (loadings - choices @ loadings) * follows * present[:, None]
    return FollowingAim(shifts - following @ root, following, axes)


def _likeliest_buyers(utility: Array, slopes: Array, present: Array) -> Aim:
    """The modal tastes of each option's buyers, by Newton's method on their log density."""
    slopes, present = _with_outside(slopes), _with_outside(present, True)
    utility, dim = jnp.where(present, _with_outside(utility), -jnp.inf), slopes.shape[1]
    squares = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)

    def log_density(tastes: Array) -> Array:
        total = jax.nn.logsumexp(utility + tastes @ slopes.T, -1)
        return ((slopes - tastes / 2) * tastes).sum(-1) - total

    def improve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        shifts, _, _, count = carry
        probability = jax.nn.softmax(utility + shifts @ slopes.T)
        mean = probability @ slopes
        sharpness = (probability @ squares).reshape(-1, dim, dim) - mean[:, None] * mean[..., None]
        root = inverse_root(jnp.eye(dim) + sharpness)
        gradient = jnp.where(present[:, None], slopes - mean - shifts, 0)
        step = jnp.einsum("jsr,js->jr", root, jnp.einsum("jsr,jr->js", root, gradient))
        lengths = jnp.array(STEP_LENGTHS)
        best = log_density(shifts + lengths[:, None, None] * step).argmax(0)
        overall = jnp.einsum("j,jrs->rs", present.astype(float), sharpness)
        return shifts + lengths[best, None] * step, overall, jnp.abs(step).max(), count + 1

    def far(carry: tuple[Array, ...]) -> Array:
        return (carry[2] > CLOSE_ENOUGH) & (carry[3] < MOST_STEPS)

    first = jnp.zeros_like(slopes), jnp.zeros((dim, dim)), jnp.array(jnp.inf), jnp.array(0)
    shifts, sharpness, _, _ = jax.lax.while_loop(far, improve, first)
    return Aim(shifts, _principal_axes(sharpness))


def aimed_shares(
    utility: Float[Array, " product"],
    slopes: Float[Array, "product random"],
    present: Bool[Array, " product"],
    nodes: Float[Array, "random node"],
) -> Float[Array, " product"]:
    """The shares whose log odds the nodes give, once they are aimed at these very utilities."""
    shifts, axes = aim(utility, slopes, present)
    return Integral.at(utility, slopes, axes @ nodes, shifts, present).shares(present)[1:]


def _principal_axes(matrix: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """Approximate eigenvectors, from the largest, by power iteration and deflation.

    An approximation is enough, since any orthogonal matrix is valid. `jaxchoice._xla.linalg`
    explains why LAPACK is not called on stacks of matrices.
    """
    dim = len(matrix)
    matrix = matrix / (jnp.trace(matrix) + 1e-300) + 1e-3 * jnp.eye(dim)

    def next_axis(projection: Array, _: object) -> tuple[Array, Array]:
        left = projection @ matrix @ projection
        axis = left[jnp.diag(left).argmax()]
        for _ in range(4):
            axis = left @ axis
            axis /= jnp.linalg.norm(axis)
        return projection - jnp.outer(axis, axis), axis

    return jax.lax.scan(next_axis, jnp.eye(dim), length=dim)[1].T

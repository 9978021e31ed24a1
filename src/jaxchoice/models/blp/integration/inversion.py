"""Inverting one period's shares to find its mean utilities.

The module `blp.shares` explains the arguments.

Every solver caps its iterations and says whether it converged. Derivatives are those of the exact
solution, by the implicit function theorem. The contraction's tolerance needs float64.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.blp.shares import market_shares, odds

# This bounds the gap in log odds and Newton's next step. The step after that is exact to rounding.
NEWTON_TOLERANCE = 1e-9
CONTRACTION_TOLERANCE = 1e-12
FACTORISATIONS = 30
BROYDEN_UPDATES = 8
HALVINGS = 12
SQUAREM_CYCLES = 1000
CONTRACTIONS = 20_000


class Inversion(NamedTuple):
    """Mean utilities, which are zero for absent products, and whether they can be used."""

    utility: Float[Array, " product"]
    converged: Bool[Array, ""]


class Curvature(NamedTuple):
    """The Jacobian of shares in mean utilities, over the products that are present."""

    inverse: Float[Array, "product product"]
    log_determinant: Float[Array, ""]


class Guess(NamedTuple):
    """A trial solution."""

    shift: Float[Array, " product"]  # from the start
    gap: Float[Array, " product"]  # the contraction's step
    odds_gap: Float[Array, " product"]  # observed less implied log odds against the outside good


@runtime_checkable
class Equations(Protocol):
    """One period's share equations, as functions of a shift from the starting utilities.

    Utilities are exponentiated once, at the start, so that no iteration exponentiates a matrix.
    """

    @property
    def shares(self) -> Float[Array, " product"]:
        """The observed shares, and one where a product is absent."""

    def guess(self, shift: Array) -> Guess:
        """The gaps at some distance from the start."""

    def step(self, guess: Guess, inverse: Array) -> Array:
        """Newton's step on the log odds, given an inverse from `curvature`."""

    def curvature(self, guess: Guess) -> Curvature:
        """The Jacobian at a guess."""


class PlainEquations(NamedTuple):
    """The equations for nodes that serve every product."""

    shares: Float[Array, " product"]  # one where absent
    present: Bool[Array, " product"]
    inside: Float[Array, "product node"]
    outside: Float[Array, " node"]
    masses: Float[Array, " node"] | float  # they sum to one over the nodes

    @classmethod
    def about(
        cls,
        start: Array,
        shares: Array,
        deviations: Array,
        present: Array,
        masses: Array | None = None,
    ) -> "PlainEquations":
        node_masses = 1 / deviations.shape[1] if masses is None else masses
        return cls(
            jnp.where(present, shares, 1), present, *odds(start, deviations, present), node_masses
        )

    def guess(self, shift: Array) -> Guess:
        weight = jnp.exp(shift)
        per_node = self.masses / (self.outside + weight @ self.inside)
        gap = jnp.log(self.shares / (weight * (self.inside @ per_node)))
        outside_share = 1 - jnp.where(self.present, self.shares, 0).sum()
        odds_gap = gap - jnp.log(outside_share / (self.outside @ per_node))
        return Guess(shift, *(jnp.where(self.present, g, 0) for g in (gap, odds_gap)))

    def step(self, guess: Guess, inverse: Array) -> Array:
        """Newton's step on the log odds, given the inverse Jacobian of shares.

        Log odds are linear for a plain logit, where log shares flatten as the outside good shrinks.
        """
        implied = jnp.where(self.present, self.shares * jnp.exp(-guess.gap), 0)
        return inverse @ (implied * (guess.odds_gap - implied @ guess.odds_gap))

    def curvature(self, guess: Guess) -> Curvature:
        weight = jnp.exp(guess.shift)
        # Dividing by the shares' square roots on both sides keeps tiny shares from underflowing.
        scale = jax.lax.rsqrt(self.shares * jnp.exp(-guess.gap))
        per_node = self.masses**0.5 / (self.outside + weight @ self.inside)
        scaled = (weight * scale)[:, None] * self.inside * per_node
        root = inverse_root(jnp.eye(weight.size, dtype=weight.dtype) - scaled @ scaled.T) * scale
        return Curvature(root.T @ root, -2 * jnp.log(jnp.diag(root)).sum())


def _misfit(guess: Guess) -> Array:
    return guess.odds_gap @ guess.odds_gap


def _largest(*vectors: Array) -> Array:
    return jnp.abs(jnp.concatenate(vectors)).max()


def _chord(
    equations: Equations, guess: Guess, inverse: Array, tolerance: float
) -> tuple[Guess, Array]:
    """Newton's steps with an old Jacobian, for as long as each gains enough to be worth it.

    Broyden's updates correct the Jacobian as they go, in the form that keeps only the steps.
    """

    def direction(guess: Guess) -> tuple[Array, Array]:
        step = equations.step(guess, inverse)
        return step, _largest(step, guess.odds_gap) < tolerance

    def advance(carry: tuple) -> tuple:
        guess, step, _, _, (lefts, rights, count) = carry
        new = equations.guess(guess.shift + step)
        gaining = _misfit(new) < 0.4 * _misfit(guess)
        guess = where_all(_misfit(new) < _misfit(guess), new, guess)
        next_step, solved = direction(guess)
        next_step += (rights @ next_step) @ lefts
        right = step / (step @ step + jnp.finfo(step.dtype).tiny)
        next_step /= 1 - jnp.minimum(right @ next_step, 0.5)
        right += (lefts @ right) @ rights
        updates = lefts.at[count].set(next_step), rights.at[count].set(right), count + 1
        return guess, next_step, solved, gaining, updates

    no_updates = jnp.zeros((BROYDEN_UPDATES, guess.shift.size), guess.shift.dtype)
    first = guess, *direction(guess), jnp.isfinite(inverse[0, 0]), (no_updates, no_updates, 0)
    guess, _, solved, _, _ = jax.lax.while_loop(lambda c: ~c[2] & c[3], advance, first)
    return guess, solved


def _newton(
    equations: Equations, guess: Guess, solved: Array, tolerance: float
) -> tuple[Guess, Array]:
    def factorise(carry: tuple) -> tuple:
        guess, _, count = carry
        inverse = equations.curvature(guess).inverse
        step = equations.step(guess, inverse)

        def worse(trial: tuple) -> Array:
            return ~(_misfit(trial[0]) < _misfit(guess)) & (trial[1] < HALVINGS)

        def halve(trial: tuple) -> tuple:
            return equations.guess(guess.shift + step * 0.5 ** trial[1]), trial[1] + 1

        new, _ = jax.lax.while_loop(worse, halve, (guess, 0))
        stalled = ~(_misfit(new) < _misfit(guess))
        guess, solved = _chord(equations, where_all(stalled, guess, new), inverse, tolerance)
        return guess, solved, jnp.where(stalled, FACTORISATIONS, count + 1)

    def unsolved(carry: tuple) -> Array:
        return ~carry[1] & (carry[2] < FACTORISATIONS) & jnp.isfinite(_misfit(carry[0]))

    return jax.lax.while_loop(unsolved, factorise, (guess, solved, 0))[:2]


def _iterate(
    update: Callable[[Guess], Guess], guess: Guess, solved: Array, limit: int
) -> tuple[Guess, Array]:
    def going(carry: tuple) -> Array:
        return ~solved & (_largest(carry[0].gap) >= CONTRACTION_TOLERANCE) & (carry[1] < limit)

    guess, _ = jax.lax.while_loop(going, lambda c: (update(c[0]), c[1] + 1), (guess, 0))
    return guess, solved | (_largest(guess.gap) < CONTRACTION_TOLERANCE)


def _contract(equations: Equations, guess: Guess, solved: Array) -> tuple[Guess, Array]:
    return _iterate(lambda g: equations.guess(g.shift + g.gap), guess, solved, CONTRACTIONS)


def _squarem(equations: Equations, guess: Guess, solved: Array) -> tuple[Guess, Array]:
    """The contraction with the extrapolation of Varadhan and Roland (2008)."""

    def cycle(guess: Guess) -> Guess:
        plain = equations.guess(guess.shift + guess.gap)
        bend = plain.gap - guess.gap
        length = jnp.clip(jnp.sqrt(guess.gap @ guess.gap / (bend @ bend)), 1, 1e4)
        extrapolated = equations.guess(guess.shift + 2 * length * guess.gap + length**2 * bend)
        extrapolated = equations.guess(extrapolated.shift + extrapolated.gap)
        return where_all(_largest(extrapolated.gap) < _largest(plain.gap), extrapolated, plain)

    return _iterate(cycle, guess, solved, SQUAREM_CYCLES)


def solve(
    equations: Equations,
    method: str,
    inverse: Array | None = None,
    tolerance: float = NEWTON_TOLERANCE,
) -> tuple[Guess, Bool[Array, ""]]:
    """Solve by "newton", "squarem", "contraction", or "all" three in turn.

    `inverse` is the inverse Jacobian of a nearby problem, if one is to hand, or NaN. The
    `tolerance` is that of Newton's method.
    """
    guess, solved = equations.guess(jnp.zeros_like(equations.shares)), jnp.array(False)
    if inverse is not None:
        guess, solved = _chord(equations, guess, inverse, tolerance)
    if method in ("newton", "all"):
        guess, solved = _newton(equations, guess, solved, tolerance)
    for name, solver in (("squarem", _squarem), ("contraction", _contract)):
        if method in (name, "all"):
            guess, solved = solver(equations, guess, solved)
    return guess, solved


def logit_utility(
    shares: Float[Array, " product"], present: Bool[Array, " product"]
) -> Float[Array, " product"]:
    """The mean utilities if all consumers were alike."""
    inside = jnp.where(present, shares, 0).sum()
    return jnp.where(present, jnp.log(jnp.where(present, shares, 1)) - jnp.log1p(-inside), 0)


def _invert(
    method: str, shares: Array, deviations: Array, present: Array | None, start: Array | None
) -> Inversion:
    present = jnp.ones(shares.shape, bool) if present is None else present
    start = logit_utility(shares, present) if start is None else jnp.where(present, start, 0)

    def gap(utility: Array) -> Array:
        implied = jnp.where(present, market_shares(utility, deviations, present), 1)
        return jnp.where(present, jnp.log(implied / jnp.where(present, shares, 1)), utility)

    def root(_: Callable, start: Array) -> tuple[Array, Array]:
        equations = PlainEquations.about(start, shares, deviations, present)
        guess, solved = solve(equations, method)
        if method in ("newton", "all"):
            polish = equations.step(guess, equations.curvature(guess).inverse)
            start += jnp.where(solved & jnp.isfinite(polish), polish, 0)
        # custom_root cannot differentiate past an output that is not a float.
        return start + guess.shift, solved.astype(start.dtype)

    def linear(slope: Callable[[Array], Array], change: Array) -> Array:
        # Scaled by the shares, the derivative of their logs is symmetric.
        scale = jnp.where(present, shares, 1)
        half = inverse_root(scale[:, None] * jax.jacfwd(slope)(change))
        return half.T @ (half @ (scale * change))

    utility, solved = jax.lax.custom_root(gap, start, root, linear, has_aux=True)
    return Inversion(utility, solved > 0)


def contraction(
    shares: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
    start: Float[Array, " product"] | None = None,
    *,
    accelerate: bool = False,
) -> Inversion:
    """Invert one period's shares by the contraction of Berry, Levinsohn and Pakes (1995).

    It converges slowly when few consumers take the outside good. Its tolerance of 1e-12 needs
    float64. Derivatives are those of the exact solution, by the implicit function theorem.

    Args:
        shares: The observed shares, with shape (product,). The outside good has the remainder.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        present: Which products are on sale. By default all are.
        start: The mean utilities to start from. The default is the plain logit's solution.
        accelerate: Whether to extrapolate by SQUAREM (Varadhan and Roland 2008).

    Returns:
        A named tuple of the mean `utility` of each product, which is zero if it is absent, and
        whether the iterations `converged`.

    Examples:
        ```python
        import jax, jax.numpy as jnp
        from jaxchoice.models.blp.integration.inversion import contraction
        with jax.enable_x64(True):
            deviations = jnp.outer(jnp.array([1.0, 2.0]), jnp.linspace(-1, 1, 5))
            utility, converged = contraction(jnp.array([0.2, 0.1]), deviations)
        ```
    """
    return _invert("squarem" if accelerate else "contraction", shares, deviations, present, start)


def newton_inversion(
    shares: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
    start: Float[Array, " product"] | None = None,
    *,
    fall_back: bool = True,
) -> Inversion:
    """Invert one period's shares by damped Newton steps on their log odds.

    Its tolerance of 1e-9 needs float64. Derivatives are those of the exact solution, by the
    implicit function theorem.

    Args:
        shares: The observed shares, with shape (product,). The outside good has the remainder.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        present: Which products are on sale. By default all are.
        start: The mean utilities to start from. The default is the plain logit's solution.
        fall_back: Whether to go on with SQUAREM, and then the plain contraction, if Newton's method
            stalls.

    Returns:
        A named tuple of the mean `utility` of each product, which is zero if it is absent, and
        whether the iterations `converged`.

    Examples:
        ```python
        import jax, jax.numpy as jnp
        from jaxchoice.models.blp.integration.inversion import newton_inversion
        with jax.enable_x64(True):
            deviations = jnp.outer(jnp.array([1.0, 2.0]), jnp.linspace(-1, 1, 5))
            utility, converged = newton_inversion(jnp.array([0.2, 0.1]), deviations)
        ```
    """
    return _invert("all" if fall_back else "newton", shares, deviations, present, start)

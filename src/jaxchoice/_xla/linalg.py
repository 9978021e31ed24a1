"""Factorising and inverting stacks of matrices, without the risk of a deadlock.

On CPU, jaxlib splits a stack among the threads of the pool that is running the call, and waits for
them. Once every thread is waiting in this way, as happens with several chains, the process hangs.
So here a stack of large matrices goes to LAPACK one matrix at a time, and a stack of small ones is
handled by elimination in JAX. That holds whether the stack is explicit or comes from `vmap`.

A GPU has no such risk, and elimination would launch several kernels for every row. So there the
whole stack goes to the library's batched routines.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxchoice._xla.platforms import on_gpu

# Up to this size, the cost of calling LAPACK outweighs its arithmetic. In a long stack, which
# vectorises well, that holds up to twice the size.
MOST_ELIMINATED, LONG_STACK = 16, 64


def _suits_elimination(stack: Float[Array, "stack dim dim"]) -> bool:
    if on_gpu():  # a single row needs no loop, and fuses with the work around it
        return stack.shape[-1] == 1
    return stack.shape[-1] <= MOST_ELIMINATED * (1 + (len(stack) >= LONG_STACK))


def _factorise(matrices: Array) -> Array:
    """The inverse of each lower Cholesky factor, by the library's routines."""
    cholesky = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(cholesky.shape[-1], dtype=cholesky.dtype), cholesky.shape)
    return jax.lax.linalg.triangular_solve(cholesky, identity, lower=True, transpose_a=True).mT


def _eliminate(stack: Array) -> Array:
    """The inverse of each matrix A's lower Cholesky factor L, by Gaussian elimination.

    The row operations that make A triangular turn the identity into the inverse of L. One array
    holds both the columns of A that remain and the columns of the inverse that are finished. The
    stack is its last axis, so every operation is vectorised.
    """
    dim = stack.shape[-1]
    index = jnp.arange(dim)[:, None]

    def pivot_row(rows: Array, k: Array | int) -> Array:
        return jnp.where(index == k, 1, rows[k]) / jnp.sqrt(rows[k, k])

    # The pivot's row is carried, since XLA would otherwise work it out again for every element.
    def clear(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, row = carry
        rows = jnp.where(index == k, 0, rows) - row[:, None] * row
        return (rows, pivot_row(rows, jnp.minimum(k + 1, dim - 1))), jnp.where(index <= k, row, 0)

    inverse_factors = jax.lax.scan(clear, (stack.T, pivot_row(stack.T, 0)), jnp.arange(dim))[1]
    return jnp.moveaxis(inverse_factors, 2, 0)


@custom_vmap
def _one_at_a_time(matrices: Array) -> Array:
    if matrices.size == matrices.shape[-1] ** 2:
        return _factorise(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    if _suits_elimination(flat):
        return _eliminate(flat).reshape(matrices.shape)
    inverse_factors = jax.lax.platform_dependent(
        flat, cpu=lambda flat: jax.lax.map(_factorise, flat), default=_factorise
    )
    return inverse_factors.reshape(matrices.shape)


@_one_at_a_time.def_vmap
def _stacked(size: int, batched: Sequence[bool], matrices: Array) -> tuple[Array, bool]:
    return _one_at_a_time(matrices), batched[0]


@jax.custom_jvp
def inverse_root(matrices: Float[Array, "*stack dim dim"]) -> Float[Array, "*stack dim dim"]:
    """The inverse of each positive definite matrix's lower Cholesky factor.

    If the result is R, then `R.mT @ R` is the inverse of the matrix.
    """
    return _one_at_a_time(matrices)


@inverse_root.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse_factor = inverse_root(*primals)
    inner = inverse_factor @ (tangents[0] + tangents[0].mT) @ inverse_factor.mT / 2
    return inverse_factor, -(
        jnp.tril(inner) * (1 - jnp.eye(inverse_factor.shape[-1], dtype=inverse_factor.dtype) / 2)
    ) @ inverse_factor


def _invert_by_lapack(matrix: Float[Array, "dim dim"]) -> tuple[Array, Array]:
    factors, _, order = jax.lax.linalg.lu(matrix)
    solve = jax.lax.linalg.triangular_solve
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    half = solve(factors, identity[order], left_side=True, lower=True, unit_diagonal=True)
    return solve(factors, half, left_side=True), jnp.log(jnp.abs(jnp.diag(factors))).sum()


def _invert_by_elimination(stack: Float[Array, "stack dim dim"]) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place, with the stack as the last axis."""
    dim = stack.shape[-1]
    index = jnp.arange(dim)[:, None]

    def pivot_parts(rows: Array, k: Array | int) -> tuple[Array, Array, Array]:
        row = jnp.where(index == k, 1, rows[k]) / rows[k, k]
        return row, jnp.where(index == k, -1, rows[:, k]), rows[k, k]

    def clear(
        carry: tuple[Array, tuple[Array, Array, Array]], k: Array
    ) -> tuple[tuple[Array, tuple[Array, Array, Array]], Array]:
        rows, (row, column, pivot) = carry
        crossed = (index == k) | (index == k)[:, None]
        rows = jnp.where(crossed, 0, rows) - column[:, None] * row
        return (rows, pivot_parts(rows, jnp.minimum(k + 1, dim - 1))), pivot

    rows = jnp.moveaxis(stack, 0, 2)
    (rows, _), pivots = jax.lax.scan(clear, (rows, pivot_parts(rows, 0)), jnp.arange(dim))
    return jnp.moveaxis(rows, 2, 0), jnp.log(pivots).sum(0)


@custom_vmap
def inverse_and_log_determinant(
    matrices: Float[Array, "*stack dim dim"],
) -> tuple[Float[Array, "*stack dim dim"], Float[Array, "*stack"]]:
    """Each matrix's inverse, and the log of its determinant.

    The matrices need not be symmetric. But their leading minors must be positive, and they must be
    safe to eliminate without pivoting.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    if len(flat) > 1 and _suits_elimination(flat):
        inverses, log_determinants = _invert_by_elimination(flat)
    else:
        inverses, log_determinants = jax.lax.platform_dependent(
            flat,
            cpu=lambda flat: jax.lax.map(_invert_by_lapack, flat),
            default=jax.vmap(_invert_by_lapack),
        )
    return inverses.reshape(matrices.shape), log_determinants.reshape(matrices.shape[:-2])


@inverse_and_log_determinant.def_vmap
def _stacked_inverses(
    size: int, batched: Sequence[bool], matrices: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return inverse_and_log_determinant(matrices), (batched[0], batched[0])


@custom_vmap
def _solve(matrices: Array, right_sides: Array) -> Array:
    flat = [x.reshape(-1, *x.shape[-2:]) for x in (matrices, right_sides)]
    solutions = jax.lax.platform_dependent(
        *flat,
        cpu=lambda *flat: jax.lax.map(lambda pair: jnp.linalg.solve(*pair), flat),
        default=jnp.linalg.solve,
    )
    return solutions.reshape(right_sides.shape)


@_solve.def_vmap
def _stacked_solutions(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
    stacks = [
        x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
        for x, is_batched in zip(arrays, batched, strict=True)
    ]
    return _solve(*stacks), True


def solve_stack(
    matrices: Float[Array, "*stack dim dim"], right_sides: Float[Array, "*stack dim column"]
) -> Float[Array, "*stack dim column"]:
    """Solve each system of linear equations, with pivoting."""
    if not right_sides.size:
        return right_sides
    return jax.lax.custom_linear_solve(
        lambda x: matrices @ x,
        right_sides,
        solve=lambda _, b: _solve(jax.lax.stop_gradient(matrices), b),
        transpose_solve=lambda _, b: _solve(jax.lax.stop_gradient(matrices).mT, b),
    )


def diagonals(matrices: Float[Array, "*stack dim dim"]) -> Float[Array, "*stack dim"]:
    """Each matrix's diagonal, for use under `jax.grad`.

    The gradient of picking it out is a scatter, which a GPU can make deterministic only by sorting.
    That of a masked sum fuses with the work around it.
    """
    if not on_gpu():
        return matrices.diagonal(0, -2, -1)
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)

"""The square root of the tastes' covariance that turns nodes into tastes.

Any square root gives the same integral, but nodes that were aimed under one covariance must still
suit the posterior's other draws. In a Cholesky factor, each term's row depends on its correlations
with the terms before it, and the data barely constrain the correlations of a term with a very small
sd. So shifted nodes use the Cholesky factor in another `order`, in which the terms that the data
determine best come first.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxchoice.kernels.metric import Values


def reordered_root(
    cholesky: Float[Values, "*draw random random"], order: Int[Values, " random"] | None
) -> Any:
    """The square root of the same covariance whose rows, in this order, are lower triangular."""
    if order is None:
        return cholesky
    library: Any = cholesky.__array_namespace__()
    # Unlike a second factorisation of the covariance, this is safe where that is nearly singular.
    upper = library.linalg.qr(cholesky[..., order, :].mT)[1]
    signs = library.where(library.linalg.diagonal(upper) < 0, -1, 1)
    return (upper * signs[..., None]).mT[..., library.argsort(order), :]


class Roots(NamedTuple):
    """`reordered_root` for a fit's draws."""

    typical: Float[np.ndarray, "random random"]  # of the mean covariance, at which to aim
    each: Float[np.ndarray, "draw random random"]

    @classmethod
    def of(
        cls, cholesky: Float[np.ndarray, "draw random random"], order: tuple[int, ...]
    ) -> "Roots":
        """With no order, the Cholesky factors are kept."""
        typical = np.linalg.cholesky((cholesky @ cholesky.mT).mean(0))
        rows = np.array(order) if order else None
        return cls(reordered_root(typical, rows), reordered_root(cholesky, rows))

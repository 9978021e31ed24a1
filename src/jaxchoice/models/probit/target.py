"""The posterior of one segment with no selection, as a smooth function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import correlation
from jaxchoice.models.density import SUBJECTS, Density, Unknowns
from jaxchoice.models.probit import density
from jaxchoice.models.probit.state import Answers, MixturePrior


class ProbitDensity(Density):
    """The coefficients' variances are integrated out, which leaves each a Student t prior."""

    answers: Answers
    prior: MixturePrior
    scale: Float[Array, " term"]  # of each coefficient's coordinate
    correlated: bool = eqx.field(static=True)
    uniform_margins: bool = eqx.field(static=True)  # of the correlations' prior
    pooling: bool = eqx.field(static=True)  # whether any terms share the slabs' factor

    def shapes(self) -> dict[str, tuple[int, ...]]:
        items, subjects = self.answers.signs.shape
        shapes = {"beta": self.scale.shape, "log_slab_factor": (int(self.pooling),)}
        if not self.correlated:
            return shapes
        return shapes | {"correlations": (items * (items - 1) // 2,), SUBJECTS: (subjects, items)}

    def _cholesky(self, unknowns: Unknowns) -> Float[Array, "item item"]:
        # A start with many large partial correlations would be all but singular.
        items = len(self.answers.signs)
        return correlation.correlation_root(unknowns["correlations"] / items**0.5, items)

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        prior, beta, items = self.prior, self.scale * unknowns["beta"], len(self.answers.signs)
        log_factor, shape = unknowns["log_slab_factor"], prior.slab_shape
        slab = prior.slab_scale * jnp.exp(prior.pooled * log_factor.sum())
        total = (shape * jnp.log(slab) - (shape + 0.5) * jnp.log(slab + beta**2 / 2)).sum()
        # The factor is a ratio of two exponentials, so its log is logistic.
        total += (log_factor - 2 * jax.nn.softplus(log_factor)).sum()
        if not self.correlated:
            return total
        free = unknowns["correlations"] / items**0.5
        if self.uniform_margins:
            return total + correlation.correlation_log_prior(free, items, items + 1.0)
        return total + correlation.uniform_log_prior(free, items)

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, " subject"]:
        signs = self.answers.signs.T
        means = jnp.broadcast_to(self.answers.x @ (self.scale * unknowns["beta"]), signs.shape)
        if not self.correlated:
            return density.independent_log_likelihood(means, signs)
        cholesky = self._cholesky(unknowns)
        return density.log_likelihood_given_scores(means, cholesky, signs, unknowns[SUBJECTS])

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        beta = (self.scale * unknowns["beta"])[None]
        values = {"beta": beta}
        if key is not None:  # a draw of a fit, whose one segment is relabelled like any others
            values |= {"size": jnp.ones(1, beta.dtype), "membership": jnp.zeros(1, "int8")}
        if self.correlated:
            cholesky = self._cholesky(unknowns)
            values["corr"] = (cholesky @ cholesky.T)[None, *np.triu_indices(len(cholesky), 1)]
        return values

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        return {"membership": jnp.zeros(self.answers.signs.shape[1], "int8")}

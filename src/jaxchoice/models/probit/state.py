"""The mixture's data, priors and unknowns, as pytrees. Subjects lie along the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxchoice.kernels.ghk import own
from jaxchoice.kernels.spike_slab import Slab


class Answers(NamedTuple):
    """The data. Regressors that are the same for all subjects are held once."""

    x: Float[Array, "#subject item term"]
    signs: Float[Array, "item subject"]  # 1 for yes, -1 for no, and 0 for no answer

    @property
    def shared(self) -> bool:
        return len(self.x) == 1

    @property
    def said(self) -> Float[Array, "2 item subject"]:
        """Indicators of a yes and of a no."""
        return jnp.stack([self.signs > 0, self.signs < 0]).astype(self.x.dtype)

    def means_in_each(
        self, beta: Float[Array, "segment term"]
    ) -> Float[Array, "segment item #subject"]:
        """Each subject's mean utilities in every segment."""
        return jnp.einsum("imp,kp->kmi", self.x, beta)

    def means(
        self, beta: Float[Array, "segment term"], member: Bool[Array, "segment subject"]
    ) -> Float[Array, "item subject"]:
        """Each subject's mean utilities in its own segment."""
        if self.shared:
            return own(member, self.means_in_each(beta))
        return jnp.einsum("imp,ip->mi", self.x, beta[member.argmax(0)])

    def gather(
        self, values: Float[Array, "item subject"], member: Bool[Array, "segment subject"]
    ) -> Float[Array, "segment term"]:
        """The transpose of `means`. One segment's overflow does not reach the others."""
        if self.shared:
            return jnp.where(member[:, None], values, 0).sum(2) @ self.x[0]
        return member @ jnp.nan_to_num(jnp.einsum("imp,mi->ip", self.x, values))


class MixturePrior(NamedTuple):
    """The hyperparameters."""

    size_concentration: Float[Array, ""]
    inclusion_shapes: Float[Array, "2"]
    slab_shape: Float[Array, ""]
    slab_scale: Float[Array, " term"]
    selectable: Bool[Array, " term"]
    pooled: Bool[Array, " term"]  # whether the state's `slab_factor` multiplies the slab's scale


class Tuning(NamedTuple):
    """What warm-up learns of each segment. Labels differ between chains, so each has its own."""

    beta_information: Float[Array, "segment term term"]  # of one member, as are the next two
    row_information: Float[Array, "segment item"]
    scale_information: Float[Array, "segment item"]
    joint_step: Float[Array, " segment"]
    correlation_step: Float[Array, " segment"]


class State(NamedTuple):
    """One chain."""

    latents: Float[Array, "item subject"]
    segment: Int[Array, " subject"]
    beta: Float[Array, "segment term"]
    included: Bool[Array, "segment term"]
    roots: Float[Array, "segment item item"]  # the correlation matrices' Cholesky factors
    log_sizes: Float[Array, " segment"]
    slab_variance: Float[Array, " term"]
    slab_factor: Float[Array, ""]
    inclusion_log_odds: Float[Array, ""]
    tuning: Tuning

    @property
    def member(self) -> Bool[Array, "segment subject"]:
        return self.segment == jnp.arange(len(self.beta))[:, None]

    @property
    def counts(self) -> Float[Array, " segment"]:
        return self.member.sum(1, dtype=self.beta.dtype)

    def slab(self, prior: MixturePrior) -> Slab:
        log_odds = jnp.where(prior.selectable, self.inclusion_log_odds, jnp.inf)
        return Slab(self.slab_variance, log_odds)

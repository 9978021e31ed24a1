"""Random variates and integration nodes, as pure functions that work under `jit` and `vmap`."""

from jaxchoice.random.categorical import categorical
from jaxchoice.random.gamma import log_gamma, logit_beta
from jaxchoice.random.halton import halton, normal_halton
from jaxchoice.random.mlhs import mlhs
from jaxchoice.random.normal import normal_quantile, open_uniform
from jaxchoice.random.polya_gamma import polya_gamma
from jaxchoice.random.splitmix import splitmix_key
from jaxchoice.random.tails import truncated_normal
from jaxchoice.random.wishart import inverse_wishart_cholesky

__all__ = [
    "categorical",
    "halton",
    "inverse_wishart_cholesky",
    "log_gamma",
    "logit_beta",
    "mlhs",
    "normal_halton",
    "normal_quantile",
    "open_uniform",
    "polya_gamma",
    "splitmix_key",
    "truncated_normal",
]

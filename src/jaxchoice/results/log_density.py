"""A model's posterior as a function that any JAX library can take."""

import warnings
from collections import OrderedDict
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.contexts import one_blas_thread, working_on
from jaxchoice.data.kinds import Data
from jaxchoice.engine import memory
from jaxchoice.errors import InputError, SamplingWarning
from jaxchoice.models.base_problem import BaseProblem
from jaxchoice.models.density import Density
from jaxchoice.models.dry_run import density_of, labelled_template
from jaxchoice.models.protocol import Model, Problem
from jaxchoice.results.sampling import bound
from jaxchoice.settings import Seed, Settings

# A density that searches, as BLP's does, starts from this many points.
STARTS = 2


class _Search(Settings):
    seed: Seed


@dataclass(frozen=True, eq=False)
class _Labels:
    """What a target knows of names. It is equal only to itself, so `jit` can hash it."""

    problem: Problem
    template: xr.Dataset  # one draw of the posterior, with no real values


@jax.jit
def _log_density(density: Density, position: Array) -> Array:
    return density.log_density(position)


@jax.jit
def _population(density: Density, position: Array) -> dict[str, Array]:
    return density.population(density.unknowns(position), None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """A log posterior on unconstrained coordinates, which `log_density` returns.

    Calling it on a position gives the log posterior there, up to a constant. That works under
    `jit`, `vmap` and `grad`, and its methods work under `jit` and `vmap`. It is a pytree, so a
    jitted function can take it as an argument, which keeps large data out of the compiled code.

    Examples:
        ```python
        import jax

        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        target = jc.log_density(jc.Logit("price + disp"), data)
        position = target.initial_position(jax.random.key(0))
        value, gradient = jax.jit(jax.value_and_grad(target))(position)
        ```
    """

    _density: Density
    _labels: _Labels = field(metadata={"static": True})

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._density.size

    @property
    def coords(self) -> dict[str, dict[str, list]]:
        """For each of the `parameters`, the labels along each of its axes."""
        return {
            str(name): {str(dim): variable[dim].values.tolist() for dim in variable.dims[2:]}
            for name, variable in self._labels.template.items()
        }

    def _checked(self, position: ArrayLike) -> Array:
        model, precision = self._labels.problem.model, jnp.result_type(float)
        if model.needs_float64 and precision != jnp.float64:
            raise InputError(
                f"The density of '{model.kind}' needs float64: {model.needs_float64}. First call "
                'jax.config.update("jax_enable_x64", True).'
            )
        if np.shape(position) != (self.size,):
            raise InputError(
                f"A position of this density has the shape ({self.size},), not "
                f"{np.shape(position)}. For several positions at once, use jax.vmap."
            )
        return jnp.asarray(position, precision)

    def __call__(self, position: Float[ArrayLike, " dim"]) -> Float[Array, ""]:
        """The log posterior at a position, up to a constant."""
        return _log_density(self._density, self._checked(position))

    def initial_position(self, key: PRNGKeyArray) -> Float[Array, " dim"]:
        """A random position from which to start a sampler or an optimiser.

        Args:
            key: A JAX random key.

        Returns:
            A vector of length `size`.

        Examples:
            ```python
            starts = jax.vmap(target.initial_position)(jax.random.split(jax.random.key(1), 4))
            ```
        """
        return self._density.initial_position(key)

    def parameters(self, position: Float[ArrayLike, " dim"]) -> dict[str, Array]:
        """The parameters at a position, named, ordered and shaped as in `fit.posterior`.

        The consideration logit's `clusters` is the expected number at that position.

        Args:
            position: A vector of length `size`.

        Returns:
            An array for each variable. `coords` has the labels of their axes.

        Examples:
            ```python
            price, display = target.parameters(position)["beta"]
            ```
        """
        problem, values = self._labels.problem, _population(self._density, self._checked(position))
        if isinstance(problem, BaseProblem):
            values = problem.reported(values)
        # Under `jit`, a plain dict would come back with its keys sorted.
        return OrderedDict(
            (str(name), values[name].reshape(variable.shape[2:]))
            for name, variable in self._labels.template.items()
        )

    def __repr__(self) -> str:
        names = ", ".join(map(str, self._labels.template))
        return f"LogDensity({self._labels.problem.model.kind}: {self.size:,} coordinates; {names})"


def target_of(problem: Problem, seed: int) -> LogDensity:
    """The problem's density, after any search that it needs."""
    rng = np.random.default_rng(_Search(seed=seed).seed)
    memory.refuse_unpaddable(problem.data)
    with working_on(), one_blas_thread():
        density = density_of(problem)
        starts = list(rng.uniform(-1, 1, (STARTS, density.size)))
        density, _ = density.locate(starts, rng, lambda work, items: list(map(work, items)))
        template = labelled_template(problem, density)
    if (settled := density.settled()) and settled.doubtful:
        warnings.warn(settled.remark, SamplingWarning, stacklevel=3)
    return LogDensity(jax.device_get(density), _Labels(problem, template))


def log_density(model: Model, data: Data, *, seed: int = 1) -> LogDensity:
    """A model's log posterior on unconstrained coordinates, with discrete unknowns summed out.

    It is offered for the logits, BLP, elimination by aspects, the clustered logit with no
    clustering, and the probit with one segment and no selection. For any other model, the error
    says why not. BLP first searches for its mode and chooses its nodes, as a fit does.

    Args:
        model: The model, with its priors.
        data: The data that it is to explain.
        seed: Decides where BLP's search starts.

    Returns:
        The log posterior, as a function of one vector that JAX can transform.

    Examples:
        ```python
        import jax

        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        target = jc.log_density(jc.Logit("price + disp", random="price"), data)
        print(target(target.initial_position(jax.random.key(0))))
        ```
    """
    return target_of(bound(model, data, "log_density"), seed)

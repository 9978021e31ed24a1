"""From a model and data to a point estimate, and its standard errors."""

import math
import warnings
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from jaxchoice._xla.contexts import one_blas_thread, working_on
from jaxchoice.data.kinds import Data
from jaxchoice.errors import InputError, SamplingWarning
from jaxchoice.models.density import NOISE, SUBJECTS, Density
from jaxchoice.models.protocol import Model
from jaxchoice.results.log_density import LogDensity, target_of
from jaxchoice.results.mode import marginal
from jaxchoice.results.mode.marginal import Nodes, Shared, block_shape, log_posterior
from jaxchoice.results.mode.optimising import climb, slopes, value_and_gradient
from jaxchoice.results.sampling import bound
from jaxchoice.summaries.naming import flatten

MOST_ITERATIONS = 2000
# With subjects' effects, the nodes are placed again after this many iterations, until a round
# gains this little log density.
ITERATIONS_IN_A_ROUND, MOST_ROUNDS, SMALL_GAIN = 25, 20, 0.1
# A search has converged if Newton's next step is under this many standard errors long.
LONGEST_STEP = 0.3
# The curvature costs two gradients for each shared unknown, and the nodes a number for each pair
# of one with a subject's effect.
MOST_FOR_ERRORS, MOST_PAIRS = 3000, 10**8
# With more noise than this, its part in the standard errors is simulated from this many draws.
MOST_PROBES = 1000
# A parameter that depends on the subjects' own effects is averaged over this many draws of them.
RESAMPLES = 32


@dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """A point estimate, which `find_mode` returns.

    Attributes:
        table: A row for each parameter, named as in `Fit.summary`, with its `estimate` and its
            `std_error`. A standard error that would mean nothing is NaN.
        position: The mode as a position of `target`, with any subjects' effects at their own modes.
        target: The model's log density, as `log_density` gives it.
        converged: Whether the search reached a mode.
        notes: Why any standard errors are missing, and any reason not to trust the estimates.

    Examples:
        ```python
        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        mode = jc.find_mode(jc.Logit("price + disp"), data)
        print(mode.converged, mode.table.loc["beta[price]"])
        ```
    """

    table: pd.DataFrame
    position: Float[np.ndarray, " dim"]
    target: LogDensity
    converged: bool
    notes: list[str]

    def __repr__(self) -> str:
        numbers = self.table.to_string(float_format="{:.4g}".format, na_rep="-", max_rows=200)
        return "\n".join([*(f"Note: {note}" for note in self.notes), numbers])


def _search(density: Density, rng: np.random.Generator) -> tuple[Shared, Nodes | None, float]:
    """The shared unknowns at their mode, any nodes there, and what the last round gained."""
    shared = rng.uniform(-0.5, 0.5, marginal.shared_size(density))
    shape = block_shape(density, SUBJECTS)
    if not math.prod(shape):
        return climb(log_posterior, (density, None), shared, MOST_ITERATIONS)[0], None, 0.0
    if math.prod(shape) * shared.size > MOST_PAIRS:
        raise InputError(
            f"find_mode cannot integrate {math.prod(shape):,} subjects' effects under "
            f"{shared.size:,} shared parameters in memory. Use jc.sample, or fewer subjects."
        )
    normals = marginal.standard_nodes(rng, density)
    nodes = marginal.placed_nodes(density, shared, np.zeros(shape), normals)
    for _ in range(MOST_ROUNDS):
        fixed = density, jax.device_put(nodes)
        shared, gain = climb(log_posterior, fixed, shared, ITERATIONS_IN_A_ROUND)
        if gain < SMALL_GAIN:
            break
        nodes = marginal.placed_nodes(density, shared, np.asarray(nodes.modes), normals)
    return shared, jax.device_put(nodes), gain


def _newton(
    density: Density, nodes: Nodes | None, shared: Shared
) -> tuple[Shared, np.ndarray] | None:
    """Newton's step, and rows whose outer products sum to the covariance; or `None` at no peak."""

    def gradient(shared: Shared) -> np.ndarray:
        return np.asarray(value_and_gradient(log_posterior, (density, nodes), shared)[1])

    curvature = -slopes(gradient, shared, np.eye(shared.size))
    if not np.isfinite(curvature).all():
        return None
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    if values[0] <= 0:
        return None
    root = (vectors / np.sqrt(values)).T
    return root @ gradient(shared), root


def _flat_parameters(target: LogDensity, position: np.ndarray) -> pd.Series:
    values = jax.device_get(target.parameters(position))
    template = target._labels.template
    names, flat = flatten(
        template.copy(data={k: v.reshape(template[k].shape) for k, v in values.items()})
    )
    return pd.Series(flat.ravel(), pd.Index(names, name="parameter"))


def _over_subjects(
    target: LogDensity, density: Density, nodes: Nodes, shared: Shared, rng: np.random.Generator
) -> pd.DataFrame:
    """The parameters under some draws of the subjects' effects from their weighted nodes."""
    points, logs = jax.device_get(marginal.weighted_nodes(density, nodes, shared))
    totals, every = scipy.special.softmax(logs, 0).cumsum(0)[:-1], np.arange(logs.shape[1])
    drawn = (points[(totals < rng.random(every.size)).sum(0), every] for _ in range(RESAMPLES))
    return pd.DataFrame([_flat_parameters(target, np.append(shared, x)) for x in drawn])


def _standard_errors(
    target: LogDensity, position: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """By the delta method, over the shared unknowns and any noise."""
    noise = math.prod(block_shape(target._density, NOISE))
    probes = np.eye(noise)
    if noise > MOST_PROBES:
        probes = rng.normal(size=(MOST_PROBES, noise)) / np.sqrt(MOST_PROBES)
    directions = [np.pad(row, (0, position.size - row.size)) for row in root]
    directions += [np.pad(row, (position.size - noise, 0)) for row in probes]
    derivatives = slopes(lambda x: _flat_parameters(target, x).to_numpy(), position, directions)
    return np.linalg.norm(derivatives, axis=0)


def _estimated(target: LogDensity, rng: np.random.Generator) -> Mode:
    density, notes, root = jax.device_put(target._density), [], None
    shared, nodes, gain = _search(density, rng)
    value, gradient = value_and_gradient(log_posterior, (density, nodes), shared)
    if not np.isfinite(value):
        raise InputError(
            "The posterior is not finite where the search began. Look for extreme values in the "
            "data, and for priors in the wrong units."
        )
    converged = gain < SMALL_GAIN and bool(np.abs(gradient).max() < 1)
    if density.mode_caveat:
        notes.append(f"There are no standard errors, because {density.mode_caveat}.")
    elif shared.size > MOST_FOR_ERRORS:
        notes.append(f"There are no standard errors for over {MOST_FOR_ERRORS:,} parameters.")
    elif newton := _newton(density, nodes, shared):
        step, root = newton
        if converged := bool(np.linalg.norm(step) < LONGEST_STEP):
            shared = shared + step @ root
    else:
        converged = False
    if not converged:
        notes.insert(0, "The search did not reach a mode, so do not rely on it. Use jc.sample.")

    effects = np.zeros(0) if nodes is None else nodes.modes
    position = np.asarray(marginal.position_of(density, shared, effects))
    table = _flat_parameters(target, position).to_frame("estimate").assign(std_error=np.nan)
    if converged and root is not None:
        table["std_error"] = _standard_errors(target, position, root, rng)
    if nodes is not None:
        draws = _over_subjects(target, density, nodes, shared, rng)
        if (varies := draws.std() > 1e-9 * draws.abs().max()).any():
            table.loc[varies] = draws.mean().to_frame("estimate").assign(std_error=np.nan)[varies]
            notes.append(
                "A parameter that sums over the subjects' own effects has no standard error."
            )
    return Mode(table, position, target, converged, notes)


def find_mode(model: Model, data: Data, *, seed: int = 1) -> Mode:
    """A quick point estimate: the mode of the posterior, found by optax's L-BFGS.

    Subjects' own random effects are integrated out first, so that sds and correlations are
    estimated properly. Standard errors come from the curvature at the mode. They suit large
    samples, and mislead for an sd near zero. Under a flat prior, the plain logit's estimates and
    standard errors are those of maximum likelihood. It takes the models that `log_density` takes.

    Args:
        model: The model, with its priors.
        data: The data that it is to explain.
        seed: Decides the start, and the nodes over which any random effects are integrated.

    Returns:
        The estimates and their standard errors. A search that fails also gives a warning.

    Examples:
        ```python
        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        flat = {"beta_variance": 1e12, "constant_variance": 1e12}
        print(jc.find_mode(jc.Logit("price + disp", prior=flat), data))
        ```
    """
    target = target_of(bound(model, data, "find_mode"), seed)
    with working_on(), one_blas_thread():
        mode = _estimated(target, np.random.default_rng(seed))
    if not mode.converged:
        warnings.warn(mode.notes[0], SamplingWarning, stacklevel=2)
    return mode

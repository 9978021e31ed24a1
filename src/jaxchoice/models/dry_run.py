"""Getting a problem's density, and trying it on shapes alone before any work is paid for."""

import inspect

import jax
import numpy as np
import xarray as xr

from jaxchoice.errors import InputError, listing
from jaxchoice.models.density import SUBJECTS, Density, HasDensity, no_density, undefined
from jaxchoice.models.protocol import Problem


def _refuse_other_fields(density: Density) -> None:
    for path, leaf in jax.tree.leaves_with_path(density):
        if np.asarray(leaf).dtype.kind not in "biuf":
            raise InputError(
                f"{type(density).__name__}{jax.tree_util.keystr(path)} is neither a number nor an "
                "array of numbers. Declare that field with equinox.field(static=True)."
            )


def _refuse_wrong_shapes(density: Density) -> None:
    name, position = type(density).__name__, np.zeros(density.size)

    def parts(density: Density, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        unknowns = density.unknowns(position)
        return density.log_prior(unknowns), density.log_likelihood(unknowns)

    prior, likelihood = jax.eval_shape(parts, density, position)
    if prior.shape:
        raise InputError(f"{name}.log_prior has the shape {prior.shape}. Sum it to one number.")
    subjects = density.shapes().get(SUBJECTS, ())[:1]
    if likelihood.ndim > 1 or (subjects and likelihood.shape != subjects):
        wanted = f"a term for each of the {subjects[0]:,} subjects" if subjects else "a vector"
        raise InputError(
            f"{name}.log_likelihood has the shape {likelihood.shape}. Check its indexing, and "
            f"return {wanted}."
        )


def labelled_template(problem: Problem, density: Density) -> xr.Dataset:
    """One draw of the posterior as the problem labels it, with no real values."""
    if len(inspect.signature(density.population).parameters) < 2:
        raise InputError(f"{type(density).__name__}.population must also take a `key`. Add it.")
    if not hasattr(problem, "label"):
        raise undefined(problem, "label")
    shapes = jax.eval_shape(
        lambda density, position: density.population(density.unknowns(position), None),
        *(density, np.zeros(density.size)),
    )
    values = {name: np.ones((1, 1, *leaf.shape)) for name, leaf in shapes.items()}
    try:
        template = problem.label(values)
    except ValueError as error:
        given = listing((f"{name} {leaf.shape}" for name, leaf in shapes.items()), 20)
        raise InputError(
            f"{type(problem).__name__}.label does not fit the shapes that `population` gives: "
            f"{given}. Give each an axis name and labels for every axis that it has."
        ) from error
    reported = getattr(problem, "reported", dict)(values)
    if lost := [name for name, x in reported.items() if x.size and name not in template]:
        raise InputError(
            f"{type(problem).__name__}.label leaves out {listing(lost)}, which `population` gives. "
            "Name its axes there, or take it out of `population`."
        )
    return template


def density_of(problem: Problem) -> Density:
    """A problem's density with its arrays on the host, once its shapes and labels have agreed."""
    if not isinstance(problem, HasDensity):
        raise no_density(problem.model.kind, "its problem has no `density` method")
    _refuse_other_fields(density := problem.density())
    density = jax.tree.map(np.asarray, density)
    labelled_template(problem, density)
    _refuse_wrong_shapes(density)
    return density

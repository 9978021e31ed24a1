"""Fits whose draws are given, so that results can be tested without sampling."""

import numpy as np

import jaxchoice as jc
from jaxchoice._xla.contexts import working_on
from jaxchoice.engine.options import SamplerOptions

RECORD = {"warnings": [], "seconds": {}, "device": "cpu", "versions": {}}


def fit_of(model, data, draws):
    """`draws` is a list of dicts, or a function of the problem that gives one."""
    with working_on():
        problem = model.bind(data)
    draws = draws(problem) if callable(draws) else draws
    stacked = {name: np.stack([own[name] for own in draws])[None] for name in draws[0]}
    posterior = problem.label(stacked).assign_coords(chain=[0], draw=np.arange(len(draws)))
    nothing = posterior.drop_vars(posterior.variables)
    return jc.Fit(
        problem.model, problem.data, SamplerOptions(), posterior, nothing, nothing, RECORD
    )


def prior_fit(model, data, count=1):
    """Draws from the prior, in which each consideration set is certain and holds the first two."""
    rng = np.random.default_rng(0)

    def one(problem):
        draw = problem.prior_draw(rng)
        if "cluster" in draw:
            draw["inclusion"] = 1.0 * (rng.random(draw["inclusion"].shape) < draw["inclusion"])
            draw["inclusion"][:, :2] = 1
        return draw

    return fit_of(model, data, lambda problem: [one(problem) for _ in range(count)])

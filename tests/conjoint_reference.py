"""The three conjoint models as the paper states them, in plain NumPy, for a batch of parameters."""

import numpy as np


def eliminate(rng, has, attribute, weights, with_none):
    """Run one task's process once for each row of `weights`. None is the last outcome."""
    runs = len(weights)
    alive, unused = np.ones((runs, len(has)), bool), np.ones(weights.shape, bool)
    for _ in range(attribute.max() + 1):
        drawable = unused & (with_none | (alive @ has))
        aspect = (drawable * weights / rng.exponential(size=weights.shape)).argmax(1)
        going = ((alive.sum(1) > 1) & drawable.any(1))[:, None]
        alive &= has.T[aspect] | ~going
        unused &= attribute != attribute[aspect, None]
    return np.where(alive.any(1), (alive * rng.random(alive.shape)).argmax(1), len(has))


def losses(x, has, coefficients):
    """Equation 10. `x` and `has` list each task's arrays, and `coefficients` has a batch axis."""
    total = 0
    with np.errstate(divide="ignore"):
        for regressors, levels in zip(x, has, strict=True):
            odds = np.exp(coefficients @ regressors.T)
            total = total + np.log(odds.sum(-1, keepdims=True)) - np.log(odds @ ~levels)
    return np.where(np.concatenate(has).any(0), total / len(x), np.inf)


def screened_likelihood(x, has, chosen, coefficients, screens):
    """Equation 11, over one subject's tasks."""
    likelihood = 1
    for regressors, levels, choice in zip(x, has, chosen, strict=True):
        odds = np.exp(coefficients @ regressors.T) * ~(screens @ levels.T)
        likelihood = likelihood * odds[..., choice] / np.maximum(odds.sum(-1), 1e-300)
    return likelihood


def subject_tasks(problem, subject):
    """One subject's regressors (if the model has any), levels and chosen places, task by task."""
    data = problem.source
    tasks = np.flatnonzero(data.subject == subject)
    x = problem.utility.matrix if hasattr(problem, "utility") else problem.has
    return (
        [x[data.occasion == task] for task in tasks],
        [problem.has[data.occasion == task] for task in tasks],
        (data.chosen_rows() - data.starts)[tasks],
    )

"""Figures of aspects and screens."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.summaries.plots import interval_plot, probability_map, ticks


def levels(population: pd.DataFrame, subjects: pd.DataFrame, title: str, own_title: str) -> Figure:
    """Each level's summary for the population, beside each subject's probability for it.

    `title` heads the population's panel, and `own_title` the subjects'.
    """
    height = min(2.5 + 0.22 * len(population), 11)
    figure = Figure(figsize=(12, height), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    values = subjects.to_numpy()
    order = np.lexsort((-values.max(1), values.argmax(1)))
    image = right.imshow(
        values[order].T, vmin=0, cmap="Blues", aspect="auto", interpolation="nearest"
    )
    figure.colorbar(image, ax=right, label="Probability")
    right.set(title=own_title, xlabel="Subjects, grouped by their highest level", xticks=[])
    interval_plot(left, population.set_axis(subjects.columns), title)
    left.set_xlim(left=0)
    return figure


def considered(data: ChoiceData, passes: Float[np.ndarray, " row"]) -> Figure:
    """The share of each task's alternatives that pass the screens, leaving out the none option."""
    inside = data.alternative < len(data.inside)
    shares = np.bincount(data.occasion, passes * inside) / np.bincount(data.occasion, inside)
    grid = np.full((len(data.subjects), data.turn.max() + 1), np.nan)
    grid[data.subject, data.turn] = shares
    means = np.nanmean(grid, 1)
    figure = Figure(figsize=(12, 5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    left.hist(means, np.linspace(0, 1, 21))
    left.set(title="Size of consideration sets", ylabel="Subjects", xlim=(0, 1))
    left.set(xlabel="Expected share of the alternatives that pass")
    probability_map(right, grid[np.argsort(-means)], "The probability that an alternative passes")
    right.set(xlabel="Task", ylabel="Subjects, the most selective last", yticks=[])
    right.set(facecolor="lightgrey")
    ticks(right.xaxis, range(1, grid.shape[1] + 1))
    return figure

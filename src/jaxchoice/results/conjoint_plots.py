"""Figures of aspects and screens."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxchoice.results.plots import interval_plot


def levels(population: pd.DataFrame, subjects: pd.DataFrame, title: str, own_title: str) -> Figure:
    """Each level's summary, beside each subject's own probability."""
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

"""Giving each segment the same label in every draw of every chain.

This is the iterative ECR algorithm (Papastamoulis 2014), with membership probabilities as the
reference. It looks only at who is in which segment, so coefficients of zero cannot mislead it.
"""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from jaxchoice.models.protocol import Draws

MOST_ROUNDS = 20
BY_SEGMENT = "beta", "inclusion", "size", "corr"


def match_labels(
    allocations: Int[np.ndarray, "draw subject"], segments: int
) -> Int[np.ndarray, "draw segment"]:
    """For each draw, the new label of each old one."""
    eye, labels = np.eye(segments), np.full((len(allocations), segments), -1)
    reference = eye[allocations[-1]]
    for _ in range(MOST_ROUNDS):
        before, total = labels.copy(), np.zeros_like(reference)
        for new, allocation in zip(labels, allocations, strict=True):
            member = eye[allocation]
            new[:] = linear_sum_assignment(member.T @ reference, maximize=True)[1]
            total += member @ eye[new]
        # Stop once almost no draw's labels change, since further rounds would only permute empty
        # segments.
        if (labels != before).any(1).mean() < 0.001:
            break
        reference = total
    return labels


def matched_truth(
    truth: pd.Series,
    true: Int[np.ndarray, " subject"],
    drawn: Int[np.ndarray, "draw subject"],
    segments: int,
) -> pd.Series:
    """True values, each segment's under the number of the fitted one that has its members."""
    size = max(segments, true.max() + 1, truth.index.str.startswith("size[").sum())
    overlap = np.bincount((true * size + drawn).ravel(), minlength=size**2).reshape(size, size)
    new = linear_sum_assignment(overlap, maximize=True)[1] + 1
    pattern = re.compile(rf"^({'|'.join(BY_SEGMENT)})\[(\d+)")
    return truth.rename(lambda name: pattern.sub(lambda m: f"{m[1]}[{new[int(m[2]) - 1]}", name))


def relabel(population: Draws, details: Draws, detailed: np.ndarray) -> tuple[Draws, Draws]:
    """The draws with matched labels, from the largest segment to the smallest."""
    population, shape = dict(population), population["size"].shape
    watched = population.pop("membership")
    labels = match_labels(watched.reshape(-1, watched.shape[2]), shape[2]).reshape(shape)
    sizes = np.bincount(labels.ravel(), population["size"].ravel())
    labels = np.argsort(np.argsort(-sizes))[labels]
    order = (*np.indices(shape, sparse=True)[:2], np.argsort(labels))
    for name in population.keys() & BY_SEGMENT:
        population[name] = population[name][order]
    membership = np.take_along_axis(labels[:, detailed].astype("int8"), details["membership"], 2)
    return population, {"membership": membership}

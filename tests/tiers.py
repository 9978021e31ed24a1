"""Parameters of which only some take long."""

import itertools

import pytest


def grid(*axes, slow):
    """Every combination of the axes' values, marked slow where `slow(*values)` is true."""
    combinations = itertools.product(*axes)
    return [pytest.param(*row, marks=[pytest.mark.slow] * slow(*row)) for row in combinations]


def first_only(values):
    """The values, all but the first of which are marked slow."""
    first, *others = values
    return [first, *(pytest.param(value, marks=pytest.mark.slow) for value in others)]

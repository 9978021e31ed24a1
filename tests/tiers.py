"""Parameters of which only some take long."""

import itertools

import pytest


def grid(*axes, slow):
    """Every combination of the axes' values, marked slow where `slow(*values)` is true."""
    combinations = itertools.product(*axes)
    return [pytest.param(*row, marks=[pytest.mark.slow] * slow(*row)) for row in combinations]

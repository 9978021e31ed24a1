"""Choosing what to hold out."""

import numpy as np
from jaxtyping import Bool

from jaxchoice.errors import InputError


def held_out_subjects(count: int, share: float, seed: int) -> Bool[np.ndarray, " subject"]:
    """Flag a random share of the subjects. A share that leaves either part empty is refused."""
    if not 0.5 < share * count < count - 0.5:
        raise InputError(
            f"Holding out a share of {share} of {count} subjects leaves one part empty. Give "
            "a share between 0 and 1, such as 0.2."
        )
    return np.random.default_rng(seed).permutation(count) < round(share * count)

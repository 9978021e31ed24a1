"""The draws that a run has kept so far, on the host."""

import numpy as np
from jaxtyping import Int

from jaxchoice.engine.chunks import Output

Numbers = Int[np.ndarray, " detailed"]


def detailed_draws(draws: int, kept: int) -> Numbers:
    """Which draws keep their details: evenly spread, and such that a longer run needs no others.

    Each draw's rank is its number with the bits reversed, as in van der Corput's sequence.
    """
    # Only multiples of this stride can rank among the first.
    stride = 2 ** int(np.log2(draws // kept))
    number = np.arange(1, draws // stride + 1)
    rank = sum(((number >> bit) & 1) * 0.5**bit for bit in range(int(number[-1]).bit_length()))
    return np.sort(stride * number[np.argsort(rank)[:kept]]) - 1


class Store:
    """Arrays with room for `length` draws, and for the details of those in `detailed`."""

    def __init__(self, length: int, detailed: Numbers) -> None:
        self.length, self.detailed, self.arrays = length, detailed, Output({}, {}, {})

    def put(self, start: int, piece: Output, detailed: Numbers) -> None:
        """Copy in draws from `start` on. Of those with details, `detailed`, keep any wanted."""
        _, to, wanted = np.intersect1d(self.detailed, detailed, True, return_indices=True)
        for kept, new in zip(self.arrays, piece, strict=True):
            is_detail = kept is self.arrays.details
            for name, values in new.items():
                if name not in kept:
                    size = self.detailed.size if is_detail else self.length
                    kept[name] = np.empty((len(values), size, *values.shape[2:]), values.dtype)
                if is_detail:
                    kept[name][:, to] = values[:, wanted]
                else:
                    kept[name][:, start : start + values.shape[1]] = values

    def between(self, start: int, stop: int) -> tuple[Output, Numbers]:
        """Some of the draws, and which of them have details."""
        own = slice(*np.searchsorted(self.detailed, [start, stop]))
        spans = slice(start, stop), own, slice(start, stop)
        parts = (
            {name: values[:, span] for name, values in kept.items()}
            for kept, span in zip(self.arrays, spans, strict=True)
        )
        return Output(*parts), self.detailed[own]

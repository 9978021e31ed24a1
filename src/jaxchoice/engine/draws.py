"""The draws that a run has kept so far, on the host."""

import numpy as np
from jaxtyping import Int

from jaxchoice.engine.chunks import Output

Numbers = Int[np.ndarray, " detailed"]


def detailed_draws(draws: int, kept: int) -> Numbers:
    """Choose which `kept` of a chain's draws keep their individual-level values.

    They are evenly spread, and extending the run needs none of the earlier draws that were passed
    over. Each draw's rank is its number with the bits reversed, as in van der Corput's sequence.
    """
    # Only multiples of this stride can rank among the first.
    stride = 2 ** int(np.log2(draws // kept))
    number = np.arange(1, draws // stride + 1)
    rank = sum(((number >> bit) & 1) * 0.5**bit for bit in range(int(number[-1]).bit_length()))
    return np.sort(stride * number[np.argsort(rank)[:kept]]) - 1


class Store:
    """Arrays for `length` draws, with individual-level values for the draws in `detailed`."""

    def __init__(self, length: int, detailed: Numbers) -> None:
        self.length, self.detailed, self.arrays = length, detailed, Output({}, {}, {})

    def put(self, start: int, piece: Output, detailed: Numbers) -> None:
        """Copy in a piece whose first draw is number `start`.

        `detailed` numbers the piece's draws that have individual-level values. Only those that this
        store has a place for are kept.
        """
        _, targets, wanted = np.intersect1d(self.detailed, detailed, True, return_indices=True)
        for kept, new in zip(self.arrays, piece, strict=True):
            is_detail = kept is self.arrays.details
            for name, values in new.items():
                if name not in kept:
                    size = self.detailed.size if is_detail else self.length
                    kept[name] = np.empty((len(values), size, *values.shape[2:]), values.dtype)
                if is_detail:
                    kept[name][:, targets] = values[:, wanted]
                else:
                    kept[name][:, start : start + values.shape[1]] = values

    def between(self, start: int, stop: int) -> tuple[Output, Numbers]:
        """The draws from `start` to `stop`, and which of them have individual-level values."""
        detail_span = slice(*np.searchsorted(self.detailed, [start, stop]))
        spans = slice(start, stop), detail_span, slice(start, stop)
        parts = (
            {name: values[:, span] for name, values in kept.items()}
            for kept, span in zip(self.arrays, spans, strict=True)
        )
        return Output(*parts), self.detailed[detail_span]

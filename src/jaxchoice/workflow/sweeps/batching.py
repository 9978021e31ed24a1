"""Which of a sweep's fits run together."""

import itertools
from collections.abc import Iterable, Iterator

from jaxchoice.engine.layout import GPU_CHAINS
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.workflow.sweeps.design import Cell


def _batch_size(options: SamplerOptions, asked: int | None, gpu: bool) -> int:
    # A batch vectorises its chains on one device, which these settings rule out.
    if options.shard == "data" or options.chain_layout == "threads" or (options.devices or 1) > 1:
        return 1
    automatic = max(GPU_CHAINS // options.chains, 1) if gpu and options.device != "cpu" else 1
    return asked or automatic


def in_batches(
    cells: Iterable[Cell], asked: int | None, gpu: bool, most: int | None = None
) -> Iterator[list[Cell]]:
    """Group each setting's replications in batches of about equal size, which share a program.

    `asked` is the [sweep] table's `batch`. `most` keeps batches small enough that every worker of a
    cluster gets one.
    """
    for _, group in itertools.groupby(cells, lambda cell: id(cell.labels)):
        replications = iter(group)
        first = next(replications)
        assert first.config is not None
        size = _batch_size(first.config.options, asked, gpu)
        size, remaining = min(size, most or size), itertools.chain([first], replications)
        # Looking a few batches ahead evens them out, and never holds a huge sweep's every config.
        while ahead := list(itertools.islice(remaining, 16 * size)):
            even = -(-len(ahead) // -(-len(ahead) // size))
            yield from (ahead[start : start + even] for start in range(0, len(ahead), even))

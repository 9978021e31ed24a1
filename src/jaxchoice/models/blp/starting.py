"""All that comes before warm-up: the modes, the number of nodes, and each chain's first point."""

from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np

from jaxchoice.models.blp import modes
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Located, Walker
from jaxchoice.models.blp.integration.nodes import FINER, Rule
from jaxchoice.models.blp.integration_check import largest_move
from jaxchoice.models.blp.modes import Peak
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.protocol import Spread

OVERDISPERSION = 1.5
# Any further chains share these searches, each of which costs hundreds of evaluations.
MOST_SEARCHES = 8
# The largest move that "auto" accepts, in posterior standard deviations. It is under the limit of
# the check after sampling, since each check is only an estimate.
WANTED_MOVE = 0.3
# Errors were seen to fall as about this power of the number of shifted nodes.
RATE = 0.75
# The count is not raised past these. The work is that of one evaluation of the posterior, and this
# much takes most of a second, so that a run takes most of an hour on two cores.
MOST_NODES, MOST_WORK = 4096, 5e8
# An exponential costs about as much as this many products in a matrix multiplication.
EXPONENTIAL = 30


class Start(NamedTuple):
    """Where warm-up begins."""

    peak: Peak
    points: list[Located]  # one for each chain
    largest_move: float  # by the integration check; NaN if it was not made


def _enough_nodes(first: Peak, report: Report, spread: Spread) -> tuple[Peak, float]:
    """Raise the count until the integration check passes, or no more nodes can be afforded."""
    present = np.asarray(first.target.panel.cells.present)
    cells, products = present.any(2).sum(), present.shape[2]
    most = min(MOST_NODES, MOST_WORK // cells // (products * (products + EXPONENTIAL)))
    count = first.rule.count
    while True:
        # Always from the first peak, so that asking for the final count gives the very same run.
        peak = modes.with_nodes(first, count, spread)
        move = largest_move(peak, report, spread)
        if move <= WANTED_MOVE or 2 * count > most:
            return peak, move
        doublings = np.ceil(np.log2(np.nan_to_num(move / WANTED_MOVE, nan=2)) / RATE)
        count *= 2 ** int(min(doublings, np.log2(FINER), np.log2(most // count)))


def locate(
    target: Target,
    rule: Rule,
    report: Report,
    starts: list[np.ndarray],
    rng: np.random.Generator,
    spread: Spread,
) -> Start:
    """Search with few nodes, settle their number, and scatter the chains round their modes.

    `target` has the rule's `search_count` of nodes. A chain stays at its own mode unless that is
    far lower than the best. So R-hat can still reveal modes that matter. Only the first few
    starts are searched from, and the other chains take those modes in turn.
    """
    first, first_modes = modes.search(
        target, replace(rule, count=rule.search_count), starts[:MOST_SEARCHES], spread
    )
    if rule.automatic:
        peak, move = _enough_nodes(first, report, spread)
    else:
        peak, move = modes.with_nodes(first, rule.count, spread), np.nan
    floor = peak.mode.log_density - 10 - np.sqrt(starts[0].size)

    def climb_again(mode: Located) -> Located:
        if np.isfinite(mode.log_density):  # it was found with other nodes
            mode = modes.climb(Walker(peak.target, mode.utility), mode.position, peak.metric)
        return mode if mode.log_density > floor else peak.mode

    noise = OVERDISPERSION * rng.normal(size=(len(starts), starts[0].size))
    tasks = list(zip(cycle(spread(climb_again, first_modes)), noise))
    return Start(peak, spread(lambda task: modes.scattered(peak, *task), tasks), move)

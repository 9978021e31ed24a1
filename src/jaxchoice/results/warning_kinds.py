"""Short names for the kinds of warning that a fit can have, so that many fits' can be counted.

A kind is read from the message, since that is all that a saved run or sweep keeps of a warning.
"""

import re
from collections.abc import Collection, Iterable

INPUT, OTHER = "input caution", "other"
# Each kind, with a pattern for the start of its messages.
KINDS = {
    "missed targets": "Sampling stopped short",
    "draws not finite": "Numerical trouble",
    "stuck chain": "A chain is stuck",
    "divergences": "Some trajectories diverged",
    "several modes": "The posterior has several modes",
    "high R-hat": "The chains do not agree",
    "chains apart": "Some chains (keep apart|are far)",
    "drift": "The chains are still drifting",
    "low ESS": "Too few effective draws",
    "truncation": "The last (available )?cluster",
    "empty segment": "A segment is empty",
    "failed inversions": "Shares could not be inverted",
    "integration": "The integration",
    "simulated likelihood": "After warm-up, simulation|Exact probabilities would take",
}


def kind_of(message: str) -> str:
    """The kind of a warning about sampling. One from a model outside the package is "other"."""
    return next((kind for kind, start in KINDS.items() if re.match(start, message)), OTHER)


def kinds_of(warnings: Iterable[str], cautions: Collection[str] = ()) -> list[str]:
    """The kinds among a fit's warnings, each once. Its `cautions` are all of one kind."""
    return list(dict.fromkeys(INPUT if text in cautions else kind_of(text) for text in warnings))

"""Counting kernel launches and host syncs in the text of a program that XLA optimised for a GPU.

A launch is a fused kernel, a copy or a call of a library, each counted once although a library may
launch several kernels. A sync is a test of a loop or a branch whose result the host must wait for.
A loop whose trip count the compiler knows needs none.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from experiments.benchmarks.gpu.trips import ENTERED, Trips

# These only name memory, or mark the end of something that was counted at its start.
FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"),
    *("add-dependency", "opt-barrier", "async-done", "copy-done"),
}
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{$")
# The operation follows the result's shape, which ends in a bracket of some kind.
OPERATION = re.compile(r" = .*?[)\]}] ([a-z][\w-]*)\(")


class Counts(NamedTuple):
    """Totals over one run of a program, by the path of the loops and branches that hold them."""

    launches: Counter[str]
    syncs: Counter[str]


def _computations(text: str) -> dict[str, list[str]]:
    """Each computation's instructions. Those of the whole program are also under "ENTRY"."""
    computations: dict[str, list[str]] = {}
    instructions: list[str] = []
    for line in text.splitlines():
        if header := COMPUTATION.match(line):
            instructions = computations["ENTRY" if header[1] else header[2]] = []
        elif line.startswith("  ") and " = " in line:
            instructions.append(line)
    return computations


def _called(attribute: str, instruction: str) -> list[str]:
    found = re.search(rf"\b{attribute}=(\{{.*?\}}|%[\w.-]+)", instruction)
    return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _mean_trips(instruction: str, trips: Trips, part: int) -> float:
    names = re.findall(r"flow_\d+", "".join(re.findall(r'op_name="([^"]*)"', instruction)))
    if not names:
        raise ValueError(f"This control flow has no name, so it cannot be counted: {instruction}")
    return trips[names[-1], part] / max(trips[names[-1], ENTERED], 1)


def count(text: str, trips: Trips) -> Counts:
    """Count a program whose control flow has been `named`, given what was `observed` of it."""
    computations, counts = _computations(text), Counts(Counter(), Counter())

    def inner_parts(operation: str, line: str) -> Iterator[tuple[str, float]]:
        """The computations that an instruction calls, and how often for each time that it runs."""
        if operation == "while":
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                yield _called("body", line)[0], int(known[1])
            else:
                yield _called("body", line)[0], _mean_trips(line, trips, 0)
                yield _called("condition", line)[0], _mean_trips(line, trips, 0) + 1
        elif operation == "conditional":
            branches = _called("branch_computations", line)
            branches = branches or _called("false_computation", line) + _called(
                "true_computation", line
            )
            yield from ((name, _mean_trips(line, trips, k)) for k, name in enumerate(branches))
        else:
            yield _called("(?:to_apply|calls)", line)[0], 1

    def walk(computation: str, times: float, path: str) -> None:
        for line in computations[computation]:
            operation = OPERATION.search(line)[1]
            if operation in ("while", "conditional", "call", "async-start"):
                parts = list(inner_parts(operation, line))
                place = f"{path} > {line.split(' = ')[0].split('%')[1]} x{parts[0][1]:.3g}"
                if operation == "conditional":
                    counts.syncs[place] += times
                elif len(parts) == 2:
                    counts.syncs[place] += times * parts[1][1]
                for inner, repeats in parts:
                    walk(inner, times * repeats, place)
            elif operation not in FREE:
                counts.launches[path] += times

    walk("ENTRY", 1, "")
    return counts

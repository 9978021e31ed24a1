"""How often a program's loops go round and its branches are taken, seen by running it on the CPU.

Each loop and branch gets a name, which XLA keeps in the metadata of the optimised program. So the
counts from one device can be read into the program for another.
"""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import PyTree

# For each name, how often the loop or `cond` was entered, and how often its body or each branch
# ran.
Trips = Counter[tuple[str, int]]
ENTERED = -1


def _rewritten(program: ClosedJaxpr, note: Callable[[str, int], None] | None) -> ClosedJaxpr:
    """The program with its control flow named, and calling `note` on the way if that is given."""
    numbers = itertools.count()

    def noting(name: str, part: int) -> list:
        if note is None:
            return []
        return jax.make_jaxpr(lambda: jax.debug.callback(lambda: note(name, part)))().eqns

    def with_equations(jaxpr: Jaxpr, equations: list) -> Jaxpr:
        effects = jaxpr.effects.union(*(equation.effects for equation in equations))
        return jaxpr.replace(eqns=equations, effects=effects)

    def starting_with(first: list, inner: ClosedJaxpr) -> ClosedJaxpr:
        return inner.replace(jaxpr=with_equations(inner.jaxpr, first + inner.jaxpr.eqns))

    def parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=visit(value.jaxpr))
        if type(value) is tuple:
            return tuple(map(parameter, value))
        return visit(value) if isinstance(value, Jaxpr) else value

    def visit(jaxpr: Jaxpr) -> Jaxpr:
        equations = []
        for equation in jaxpr.eqns:
            params = {key: parameter(value) for key, value in equation.params.items()}
            source, kind = equation.source_info, equation.primitive.name
            if kind in ("while", "cond"):
                name = f"flow_{next(numbers)}"
                source = source.replace(name_stack=source.name_stack.extend(name))
                equations += noting(name, ENTERED)
            if kind == "while":
                params["body_jaxpr"] = starting_with(noting(name, 0), params["body_jaxpr"])
            elif kind == "cond":
                branches = enumerate(params["branches"])
                params["branches"] = tuple(starting_with(noting(name, k), b) for k, b in branches)
            inner = [x for x in jax.tree.leaves(params) if isinstance(x, Jaxpr | ClosedJaxpr)]
            effects = set(equation.effects).union(*(part.effects for part in inner))
            equations.append(equation.replace(params=params, source_info=source, effects=effects))
        return with_equations(jaxpr, equations)

    return parameter(program)


def named(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same program, with the names that `observed` uses."""
    return _rewritten(program, None)


def observed(program: ClosedJaxpr, arguments: PyTree) -> Trips:
    """Run the program on the default device, and count."""
    seen: list[tuple[str, int]] = []
    counting = _rewritten(program, lambda *event: seen.append(event))
    jax.block_until_ready(jax.jit(jaxpr_as_fun(counting))(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return Counter(seen)

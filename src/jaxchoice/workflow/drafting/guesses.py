"""Guessed keys, and the commented TOML in which they are written."""

import keyword
import re
import textwrap
from typing import Any, NamedTuple

import tomli_w

WIDTH = 98
UNSURE, FILL_IN = "UNSURE", "FILL IN"


class Guess(NamedTuple):
    """A key's value, and why it was chosen. A value of `None` is left for the user to fill in."""

    value: Any
    reason: str = ""
    is_sure: bool = True


Guesses = dict[str, Guess]


def values_of(guesses: Guesses) -> dict[str, Any]:
    """The keys that have a value, as a config's table."""
    return {key: guess.value for key, guess in guesses.items() if guess.value is not None}


def in_formula(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (k if re.fullmatch(r"[A-Za-z0-9_-]+", k) else _toml(k) for k in value)
        pairs = (f"{key} = {_toml(x)}" for key, x in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip("\n")


def comment(text: str) -> list[str]:
    """Lines of a comment. A column's name may hold characters that would end one."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return [f"# {line}" for line in textwrap.wrap(printable, WIDTH, break_on_hyphens=False)]


def written(heading: str, tables: dict[str, Guesses]) -> str:
    """A config's text, with each guess's reason above it."""
    lines = comment(heading)
    for name, guesses in tables.items():
        lines += ["", f"[{name}]"]
        for key, (value, reason, is_sure) in guesses.items():
            if value is None:
                lines += [*comment(reason if is_sure else f"{FILL_IN}: {reason}"), f'# {key} = ""']
            else:
                lines += comment(reason if is_sure else f"{UNSURE}: {reason}")
                lines += [f"{key} = {_toml(value)}"]
    return "\n".join(lines) + "\n"

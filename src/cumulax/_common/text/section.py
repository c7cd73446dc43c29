"""A TOML file as tables whose values are checked as they are read."""

import math
import re
import tomllib
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import limits
from .expression import Expression, parse
from .spelling import LOOKALIKES, decode, fold, quoted, read_bytes, suggest

_SPACES = {code: plain for code, plain in LOOKALIKES.items() if plain == ord(" ")}
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY_PART}\.){{{limits.NESTING}}}")


def read_toml(path: Path) -> "Section":
    text, guessed = decode(read_bytes(path, limits.CONFIG_BYTES), path)
    text = text.translate(_SPACES)
    # tomllib takes quadratic time over a long dotted key.
    if _LONG_KEY.search(text):
        raise _too_deep(path)
    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        raise ValueError(
            f"{path} is not valid TOML: {error}, in {quoted(line, 80)}. Write `key = value`, with "
            'text and expressions in straight quotes ("x") and numbers as in 0.5.'
        ) from None
    if _depth(values) > limits.NESTING:
        raise _too_deep(path)
    if guessed and not repr(values).isascii():
        warnings.warn(f"{path} is not UTF-8, so its names were read as cp1252.", stacklevel=1)
    return Section(values, path, "")


def _too_deep(path: Path) -> ValueError:
    return ValueError(f"{path} nests deeper than the limit of {limits.NESTING}. Flatten it.")


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level := [item for item in level if isinstance(item, dict | list)]:
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
        depth += 1
    return depth


class Section:
    """One table of a config. Each reader returns `default` where its key is absent."""

    def __init__(self, values: dict, path: Path | str, name: str) -> None:
        self.values, self.path, self.name = values, path, name

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def place(self, key: str) -> str:
        return f"{self.path}: {self._dotted(key)}"

    def fail(self, key: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(key)} {problem}")

    def allow(self, keys: Collection[str]) -> "Section":
        for key in self.values:
            if key not in keys:
                self.fail(quoted(key)[1:-1], f"is not a known key. {suggest(key, keys)}")
        return self

    def require(self, key: str, example: str) -> None:
        if key not in self:
            self.fail(key, f"is missing. Add it, as in `{example}`.")

    def table(self, key: str) -> "Section":
        values = self._typed(key, dict, f"a table, [{self._dotted(key)}]", {})
        return Section(values, self.path, self._dotted(key))

    def tables(self, key: str) -> list["Section"]:
        entries = self.entries(key)
        return [entries.table(name) for name in entries.values]

    def entries(self, key: str) -> "Section":
        """A list, as a table with the keys `key[0]`, `key[1]`, ... One value is a list of one."""
        value = self.values.get(key, [])
        if not isinstance(value, list):
            return Section({key: value}, self.path, self.name)
        return Section({f"{key}[{i}]": item for i, item in enumerate(value)}, self.path, self.name)

    def text(self, key: str, default: Any = None) -> Any:
        return self._typed(key, str, "text in quotes", default)

    def texts(self, key: str) -> tuple[str, ...]:
        entries = self.entries(key)
        return tuple(entries.text(name) for name in entries.values)

    def flag(self, key: str) -> bool:
        return self._typed(key, bool, "true or false", False)

    def choice(self, key: str, choices: Sequence[str], default: Any = None) -> Any:
        """The one of `choices` that the value names, ignoring letter case, hyphens and plurals."""
        if key not in self:
            return default
        given = self.text(key)
        for choice in choices:
            if _stem(choice) == _stem(given):
                return choice
        self.fail(key, f"cannot be {quoted(given)}. {suggest(given, choices)}")

    def number(self, key: str, default: Any = None) -> Any:
        if key not in self:
            return default
        expression = self.expression(key)
        expression.check_names((), "Give a number.")
        if not math.isfinite(value := float(expression({}))):
            self.fail(key, f"is {value}. Give a finite number.")
        return value

    def positive(self, key: str) -> Any:
        if (value := self.number(key)) is not None and value <= 0:
            self.fail(key, f"is {value:g}. Give a number above 0.")
        return value

    def count(self, key: str, most: int, default: Any = None, least: int = 1) -> Any:
        if key not in self:
            return default
        value = self.number(key)
        if not value.is_integer() or not least <= value <= most:
            self.fail(
                key,
                f"is {value:.15g}. Give a whole number from {least} to the limit of {most:,}.",
            )
        return int(value)

    def expression(self, key: str) -> Expression:
        value = self.values[key]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            self.fail(key, f"is {quoted(value)}. Give a number, or an expression in quotes.")
        if isinstance(value, float) and not math.isfinite(value):
            self.fail(key, f"is {value}. Give a finite number.")
        return parse(str(value), self.place(key))

    def expressions(self, key: str) -> tuple[Expression, ...]:
        entries = self.entries(key)
        return tuple(entries.expression(name) for name in entries.values)

    def _typed(self, key: str, kind: type, wanted: str, default: Any) -> Any:
        if key in self and not isinstance(self.values[key], kind):
            self.fail(key, f"is {quoted(self.values[key])}. It must be {wanted}.")
        return self.values.get(key, default)

    def _dotted(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key


def check_name(section: Section, key: str, name: str) -> None:
    if name == "t":
        section.fail(key, "uses the name `t`, which is the time. Choose another.")
    if not name.strip() or "`" in name or not name.isprintable():
        section.fail(key, f"has the name {quoted(name)}. Use letters, digits and underscores.")


def _stem(word: str) -> str:
    return re.sub(r"[-_ ]", "", fold(word)).removesuffix("s")

"""The [model] and [parameters] tables."""

import dataclasses
import datetime
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from .._common.text import limits
from .._common.text.expression import NAME, Expression, parse
from .._common.text.section import Section, check_name
from .._common.text.spelling import quoted, suggest
from .laws import Law, law_named, read_laws

OF_THE_STATE = ("drift", "diffusion", "transition", "observation", "jump")
SHARED = ("observation", "jump", "noise", "x0", "x0_cov", "t0")
CONTINUOUS, DISCRETE = ("drift", "diffusion", "eps", "breakpoints"), ("transition", "shocks", "dt")
EQUATIONS = (*CONTINUOUS, *DISCRETE, *SHARED)
_DECLARE = "Declare it in [parameters] or in `data.inputs`."
_EXAMPLES = {
    "states": '["x"]',
    "drift": '["-x"]',
    "diffusion": '[["0.5"]]',
    "shocks": '["w"]',
    "observation": '["x"]',
    "noise": "0.1",
    "x0": "[0.0]",
}


class Parameter(NamedTuple):
    value: float
    free: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    effect_sd: float | None = None


class Tensor(NamedTuple):
    """A scalar, vector or matrix of expressions, row by row."""

    shape: tuple[int, ...]
    entries: tuple[Expression, ...]

    @property
    def names(self) -> set[str]:
        return {name for entry in self.entries for name in entry.names}


class Coordinates(NamedTuple):
    """The states to take `logs` of, or a bijection. With neither, the states stay as they are."""

    logs: tuple[int, ...] = ()
    forward: Tensor | None = None
    inverse: Tensor | None = None


@dataclasses.dataclass(frozen=True)
class ModelConfig:
    """Either `python` names a function, or `equations` holds `cx.Model`'s arguments by name.

    Where there are `laws`, one for each sensor, `equations` has no noise. `settings` are the
    arguments that are no expressions, and `shocks` the names in a discrete model's `transition`.
    """

    states: tuple[str, ...]
    coordinates: Coordinates | None
    python: str | None = None
    equations: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    start_date: datetime.date | None = None
    laws: tuple[Law, ...] = ()
    shocks: tuple[str, ...] = ()
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


def read_parameters(section: Section) -> dict[str, Parameter]:
    parameters = {}
    for name, given in section.values.items():
        check_name(section, name, name)
        if not isinstance(given, dict):
            parameters[name] = Parameter(section.number(name))
            continue
        table = section.table(name).allow(("start", "lower", "upper", "effect_sd"))
        table.require("start", f"{name} = {{ start = 1.0, lower = 0.0 }}")
        start = table.number("start")
        lower, upper = (
            endless if given.get(key, endless) == endless else table.number(key)
            for key, endless in (("lower", -math.inf), ("upper", math.inf))
        )
        if not lower < start < upper:
            table.fail("start", f"is {start:g}. Start strictly between {lower:g} and {upper:g}.")
        parameters[name] = Parameter(start, True, lower, upper, table.positive("effect_sd"))
    return parameters


def read_model(
    section: Section, parameters: Collection[str], inputs: Collection[str]
) -> ModelConfig:
    section.allow(("states", *EQUATIONS, "coordinates", "python"))
    states = section.texts("states")
    limits.check(len(states), limits.STATES, section.place("states"), "Use fewer states.")
    if "python" in section:
        return _read_python_model(section, states)
    discrete = "transition" in section
    for key in CONTINUOUS if discrete else DISCRETE:
        if key in section:
            kind = "`drift`, not `transition`" if discrete else "a discrete `transition`"
            section.fail(key, f"belongs to a model with {kind}. Remove one of the two.")
    for key, example in _EXAMPLES.items():
        if key not in (CONTINUOUS if discrete else DISCRETE):
            section.require(key, f"{key} = {example}")
    shocks = section.texts("shocks")
    limits.check(len(shocks), limits.STATES, section.place("shocks"), "Use fewer shocks.")
    if not states:
        section.fail("states", "is empty. Name each state.")
    for name in states:
        check_name(section, "states", name)
    names = [*states, *parameters, *inputs]
    for name in shocks:
        check_name(section, "shocks", name)
        if name in names or shocks.count(name) > 1:
            section.fail("shocks", f"names {name!r}, which is in use already. Rename one.")
    if len(set(names)) < len(names):
        twice = next(name for name in (*states, *inputs) if names.count(name) > 1)
        section.fail("states", f"with the parameters and inputs name {twice!r} twice. Rename one.")

    size = len(states)
    settings: dict[str, Any] = {"shocks": len(shocks)} if discrete else {}
    motion = "transition" if discrete else "drift"
    equations = {motion: _vector(section, motion, size)}
    if not discrete:
        equations["diffusion"] = _matrix(section, "diffusion", size)
    equations |= {
        "observation": _vector(section, "observation"),
        "x0": _vector(section, "x0", size),
    }
    sensors = len(equations["observation"].entries)
    if not (laws := read_laws(section, sensors)):
        equations["noise"] = _noise(section, sensors, names)
    if "jump" in section:
        equations["jump"] = _vector(section, "jump", size)
    if "breakpoints" in section:
        equations["breakpoints"] = _vector(section, "breakpoints")
    if section.values.get("dt") == "row" and "row" not in names:
        settings["dt"] = None
    if section.values.get("x0_cov") == "stationary" and "stationary" not in names:
        settings["x0_cov"] = "stationary"
    elif "x0_cov" in section:
        equations["x0_cov"] = _matrix(section, "x0_cov", size)
    start = section.values.get("t0")
    start_date = start if isinstance(start, datetime.date) else None
    for key in ("eps", "dt") if start_date else ("eps", "dt", "t0"):
        if key in section and key not in settings:
            equations[key] = Tensor((), (section.expression(key),))
    for key, tensor in equations.items():
        if key in OF_THE_STATE:
            known, hint = [*names, "t", *shocks * (key == "transition")], _DECLARE
        elif key == "noise":
            known = [*parameters, *inputs, "t"]
            hint = 'Noise that depends on the state is a law: `{ law = "normal", sd = "0.1 * x" }`.'
        elif key in ("x0", "x0_cov", "breakpoints"):
            known, hint = [*parameters, *inputs], f"`{key}` can depend on parameters and inputs."
        else:
            known, hint = [*parameters], f"`{key}` can depend on parameters only."
        _check_names(tensor, known, hint)
    for key, argument in (pair for law in laws for pair in law.arguments.items()):
        if key == "period":
            argument.check_names(parameters, "`period` can depend on parameters only.")
        argument.check_names([*names, "t"], _DECLARE)
    coordinates = read_coordinates(section, states)
    return ModelConfig(states, coordinates, None, equations, start_date, laws, shocks, settings)


def names_read(model: ModelConfig) -> set[str]:
    arguments = [each for law in model.laws for each in law.arguments.values()]
    expressions: list[Any] = [*model.equations.values(), *arguments]
    return {name for each in expressions for name in each.names}


def sensors_that_read(model: ModelConfig, inputs: Collection[str]) -> dict[str, tuple[int, ...]]:
    """For each input that only `observation` and `noise` may read, the sensors that do."""
    equations = dict(model.equations)
    observation, noise = equations.pop("observation"), equations.pop("noise", Tensor((), ()))
    elsewhere = {name for tensor in equations.values() for name in tensor.names}
    width = math.prod(noise.shape[1:])
    reads = []
    for sensor, entry in enumerate(observation.entries):
        factor_row = (
            noise.entries[sensor * width : (sensor + 1) * width] if noise.shape else noise.entries
        )
        law = model.laws[sensor].arguments.values() if model.laws else ()
        reads.append({name for each in (entry, *factor_row, *law) for name in each.names})
    return {
        name: tuple(sensor for sensor, names in enumerate(reads) if name in names)
        for name in inputs
        if name not in elsewhere
    }


def _read_python_model(section: Section, states: tuple[str, ...]) -> ModelConfig:
    for key in EQUATIONS:
        if key in section:
            section.fail(key, "cannot stand beside `python`. Set it in that function.")
    target = section.text("python")
    if not re.fullmatch(rf"{NAME}(\.{NAME})*:{NAME}", target):
        section.fail("python", f'is {quoted(target)}. Write "package.module:make_model".')
    return ModelConfig(states, read_coordinates(section, states), target)


def read_coordinates(section: Section, states: tuple[str, ...]) -> Coordinates | None:
    if "coordinates" not in section:
        return None
    if not states:
        section.fail("coordinates", "needs the states' names. Add `states` to [model].")
    if not isinstance(section.values["coordinates"], dict):
        if not isinstance(section.values["coordinates"], str):
            section.fail("coordinates", 'must be "log", "plain" or as in `{ log = ["x"] }`.')
        logs = section.choice("coordinates", ("log", "plain", "none")) == "log"
        return Coordinates(tuple(range(len(states))) if logs else ())
    table = section.table("coordinates").allow(("log", "forward", "inverse"))
    if "log" in table:
        for name in table.allow(("log",)).texts("log"):
            if name not in states:
                table.fail("log", f"names {quoted(name)}, not a state. {suggest(name, states)}")
        return Coordinates(tuple(sorted({states.index(name) for name in table.texts("log")})))
    table.require("forward", 'forward = ["log(x / (1 - x))"]')
    table.require("inverse", 'inverse = ["sigmoid(x)"]')
    forward, inverse = (_vector(table, key, len(states)) for key in ("forward", "inverse"))
    for tensor in (forward, inverse):
        _check_names(tensor, states, "Coordinates depend on the states only.")
    return Coordinates((), forward, inverse)


def _check_names(tensor: Tensor, known: Collection[str], hint: str) -> None:
    lookup = dict.fromkeys(known)
    for entry in tensor.entries:
        entry.check_names(lookup, hint)


def _vector(section: Section, key: str, size: int | None = None) -> Tensor:
    entries = section.expressions(key)
    if size is not None and len(entries) != size:
        section.fail(key, f"has {len(entries)} entries, but {size} are needed: one per state.")
    if not entries:
        section.fail(key, "is empty. Give one expression per sensor.")
    limits.check(len(entries), limits.STATES, section.place(key), "Use fewer sensors.")
    return Tensor((len(entries),), entries)


def _noise(section: Section, sensors: int, names: Collection[str]) -> Tensor:
    given = section.values["noise"]
    if isinstance(given, str) and given not in names and (law := law_named(given)):
        section.fail("noise", f'is {quoted(given)}. Write a law as `noise = {{ law = "{law}" }}`.')
    if not isinstance(given, list | dict):
        return Tensor((), (section.expression("noise"),))
    if isinstance(given, dict) or any(isinstance(row, list) for row in given):
        return _matrix(section, "noise", sensors)
    if len(given) != sensors:
        section.fail("noise", f"has {len(given)} entries. Give one per sensor, {sensors} in all.")
    return _vector(section, "noise")


def _matrix(section: Section, key: str, size: int) -> Tensor:
    if isinstance(section.values[key], dict):
        table = section.table(key).allow(("diagonal",))
        diagonal = table.expressions("diagonal")
        if len(diagonal) not in (1, size):
            table.fail("diagonal", f"has {len(diagonal)} entries. Give {size}, or one for all.")
        zero = parse("0", section.place(key))
        cells = range(size)
        entries = (diagonal[i % len(diagonal)] if i == j else zero for i in cells for j in cells)
        return Tensor((size, size), tuple(entries))
    listed = section.entries(key)
    rows = [listed.expressions(name) for name in listed.values]
    flat = size > 1 and not all(isinstance(row, list) for row in listed.values.values())
    if flat or len(rows) != size or len({len(row) for row in rows}) != 1 or not rows[0]:
        section.fail(
            key,
            f"must be a matrix of {size} rows of equal length. For two rows write "
            '[["a", "b"], ["c", "d"]], a single column as [["a"], ["b"]], or a diagonal as '
            '{ diagonal = ["a", "b"] }.',
        )
    return Tensor((size, len(rows[0])), tuple(entry for row in rows for entry in row))

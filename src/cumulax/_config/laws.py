"""Noise laws in [model]: `noise = { law = "poisson" }`, or a list with one entry per sensor."""

from typing import Any, NamedTuple

from .._common.text.expression import Expression
from .._common.text.section import Section

# Each law's class in `cx.noise`, and the keys that it needs, with an example of each.
_LAWS: dict[str, tuple[str, dict[str, float]]] = {
    "normal": ("Normal", {"sd": 0.5}),
    "student-t": ("StudentT", {"scale": 0.5, "df": 4}),
    "angle": ("Angle", {"sd": 0.05}),
    "poisson": ("Poisson", {}),
    "negative-binomial": ("NegativeBinomial", {"size": 10}),
    "binomial": ("Binomial", {"trials": 20}),
}
_OPTIONAL = {"normal": ("cv", "below", "above"), "angle": ("period",)}


class Law(NamedTuple):
    """The name of a class in `cx.noise`, and its arguments."""

    name: str
    arguments: dict[str, Expression]


def read_laws(section: Section, sensors: int) -> tuple[Law, ...]:
    """Each sensor's noise law, or () if `noise` names no law. Among laws, a number is `normal`."""
    entries = section.entries("noise")
    if not any(map(_is_law, entries.values.values())):
        return ()
    laws = tuple(_read_law(entries, key) for key in entries.values)
    if not isinstance(section.values["noise"], list):
        return laws * sensors
    if len(laws) != sensors:
        section.fail(
            "noise",
            f"has {len(laws)} entries. Give one per sensor, {sensors} in all, or one law for all "
            "without the square brackets.",
        )
    return laws


def law_named(text: str) -> str | None:
    """The law that a bare word such as "Poisson" stands for."""
    word = text.casefold().replace("_", "-")
    return next((law for law, (name, _) in _LAWS.items() if word in (law, name.casefold())), None)


def _is_law(value: Any) -> bool:
    return isinstance(value, dict) and "diagonal" not in value


def _read_law(entries: Section, key: str) -> Law:
    if not isinstance(entries.values[key], dict):
        return Law("Normal", {"sd": entries.expression(key)})
    table = entries.table(key)
    table.require("law", 'noise = { law = "poisson" }')
    law = table.choice("law", tuple(_LAWS))
    name, needed = _LAWS[law]
    table.allow(("law", *needed, *_OPTIONAL.get(law, ())))
    for argument, example in needed.items():
        if not (argument == "sd" and "cv" in table.values):
            table.require(argument, f"{argument} = {example}")
    return Law(name, {each: table.expression(each) for each in table.values if each != "law"})

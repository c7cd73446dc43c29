"""A fit as JSON, with one entry for each fitted number.

Version 1 holds a flat dict of numbers. Version 2 has the same keys, but its names are paths into
a PyTree that the file does not describe. Version 3 adds random effects and a prior. A fit is
written in the lowest version that holds it.
"""

import json
import math
import os
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.files import atomic_write
from ..._common.text import limits
from ..._common.text.spelling import decode, quoted, read_bytes
from ..._methods.registry import METHODS
from .effects import correlation_name, sd_name
from .nodes import FINEST

FORMAT, FLAT, NESTED, POPULATION = "cumulax-fit", 1, 2, 3


class Entry(NamedTuple):
    estimate: float
    std_error: float
    on_bound: bool
    identified: bool
    lower: float
    upper: float


class Individuals(NamedTuple):
    """The series' names, and for each (series, effect) the parameter's value and its sd."""

    column: str
    series: list[Any]
    values: np.ndarray
    sds: np.ndarray
    shrinkage: np.ndarray


class StoredEffects(NamedTuple):
    """`scales` and `pairs` are as in `Effects`. `level` is that of the quadrature's rule."""

    scales: dict[str, float]
    pairs: tuple[tuple[str, ...], ...]
    level: int
    individuals: Individuals


class Stored(NamedTuple):
    """What a file holds.

    Attributes:
        steps: how the filter stepped: its `solver`, `substeps` and `rtol`.
        log_prior: its value at the estimates, if the fit had one.
    """

    flat: bool
    method: str
    method_settings: dict[str, Any] | None
    steps: dict[str, Any]
    log_likelihood: float
    converged: bool
    reliable: bool | None
    parameters: dict[str, Entry]
    fixed: dict[str, float]
    correlation: np.ndarray | None
    notes: tuple[str, ...]
    history: np.ndarray
    evaluations: int
    interrupted: bool
    effects: StoredEffects | None = None
    log_prior: float | None = None

    @property
    def x(self) -> np.ndarray:
        return np.array([each.estimate for each in self.parameters.values()])


def write(path: str | os.PathLike, fit: Stored, profiles: dict[str, Any] | None = None) -> None:
    parameters = {name: entry._asdict() for name, entry in fit.parameters.items()}
    for name, profile in (profiles or {}).items():
        parameters[name]["profile"] = profile
    document = {
        "format": FORMAT,
        "format_version": FLAT if fit.flat else NESTED,
        "cumulax_version": version("cumulax"),
        "method": fit.method,
        "method_settings": fit.method_settings,
        "log_likelihood": fit.log_likelihood,
        "aic": 2 * len(parameters) - 2 * fit.log_likelihood,
        "converged": fit.converged,
        "reliable": fit.reliable,
        "parameters": parameters,
        "fixed": fit.fixed,
        "correlation": fit.correlation,
        "notes": fit.notes,
        "stepping": fit.steps,
        "interrupted": fit.interrupted,
        "evaluations": fit.evaluations,
        "history": fit.history,
    }
    if fit.effects is not None or fit.log_prior is not None:
        effects = fit.effects and fit.effects._asdict()
        if fit.effects and effects:
            effects["individuals"] = fit.effects.individuals._asdict()
        more = {"flat": fit.flat, "log_prior": fit.log_prior, "effects": effects}
        document |= {"format_version": POPULATION, **more}
    with atomic_write(path) as draft:
        draft.write_text(
            json.dumps(_plain(document), indent=2, allow_nan=False, default=str) + "\n", "utf-8"
        )


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so what is not known, or not bounded, is null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read(path: str | os.PathLike) -> Stored:
    text, _ = decode(read_bytes(Path(path), limits.DATA_BYTES), Path(path))
    try:
        document = json.loads(text)
        if document["format"] == FORMAT and document["format_version"] <= POPULATION:
            return _parse(document)
        written_as = f"{quoted(document['format'])}, version {quoted(document['format_version'])}"
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
        raise ValueError(
            f"{path} is cut off, or is not from `cumulax fit` or `fit.save`. Fit again."
        ) from None
    raise ValueError(
        f"{path} has format {written_as}, but this cumulax reads {FORMAT!r} up to version "
        f"{POPULATION}. Upgrade cumulax, or fit again."
    )


def _parse(document: dict[str, Any]) -> Stored:
    """Files of the first release lack the bounds and all that follows `notes`.

    Those before release 0.3 lack `reliable`.
    """
    parameters = {
        name: Entry(
            _finite(entry["estimate"]),
            _number(entry.get("std_error"), math.nan),
            bool(entry.get("on_bound", False)),
            bool(entry.get("identified", True)),
            _number(entry.get("lower"), -math.inf),
            _number(entry.get("upper"), math.inf),
        )
        for name, entry in document["parameters"].items()
    }
    correlation = document.get("correlation")
    if correlation is not None:
        correlation = np.array(correlation, float).reshape(len(parameters), len(parameters))
    return Stored(
        flat=bool(document.get("flat", document["format_version"] <= FLAT)),
        method=str(document.get("method")),
        method_settings=document.get("method_settings") or _from_label(str(document.get("method"))),
        steps=dict(document.get("stepping", {})),
        log_likelihood=_number(document.get("log_likelihood"), math.nan),
        converged=bool(document["converged"]),
        reliable=None if document.get("reliable") is None else bool(document["reliable"]),
        parameters=parameters,
        fixed={name: _finite(value) for name, value in document["fixed"].items()},
        correlation=correlation,
        notes=tuple(map(str, document.get("notes", ()))),
        history=np.array(document.get("history", ()), float),
        evaluations=int(document.get("evaluations", 0)),
        interrupted=bool(document.get("interrupted", False)),
        effects=_effects(document["effects"], parameters) if document.get("effects") else None,
        log_prior=None if document.get("log_prior") is None else _finite(document["log_prior"]),
    )


def _effects(given: dict[str, Any], parameters: dict[str, Entry]) -> StoredEffects:
    scales = {name: _finite(scale) for name, scale in given["scales"].items()}
    pairs, each = tuple((str(a), str(b)) for a, b in given["pairs"]), given["individuals"]
    wanted = {*scales, *map(sd_name, scales), *map(correlation_name, pairs)}
    if not (wanted <= parameters.keys() and 0 <= int(given["level"]) <= FINEST):
        raise ValueError(given)
    shape = len(each["series"]), len(scales)
    values, sds = (np.array(each[key], float).reshape(shape) for key in ("values", "sds"))
    shrinkage = np.array(each["shrinkage"], float).reshape(len(scales))
    individuals = Individuals(str(each["column"]), list(each["series"]), values, sds, shrinkage)
    return StoredEffects(scales, pairs, int(given["level"]), individuals)


def _number(value: Any, absent: float) -> float:
    return absent if value is None else float(value)


def _finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(value)
    return number


def _from_label(label: str) -> dict[str, Any] | None:
    """Files before release 0.3 have only a label, such as "Mixture(components=12, order=3)"."""
    names = {kind.__name__: name for name, kind in METHODS.items()}
    if (
        not (match := re.fullmatch(r"(\w+)\(((?:\w+=\d+(?:, )?)+)\)", label))
        or match[1] not in names
    ):
        return None
    pairs = (setting.split("=") for setting in match[2].split(", "))
    return {"name": names[match[1]], **{key: int(value) for key, value in pairs}}

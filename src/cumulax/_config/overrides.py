"""The JSON file that `fit` writes and `--estimates` reads, and parameters set by hand."""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._files import atomic_write
from .._text import limits
from .._text.section import Section
from .._text.spelling import decode, quoted, read_bytes, suggest
from .settings import Config

FORMAT, VERSION = "cumulax-fit", 1


def write_estimates(path: Path, contents: dict[str, Any]) -> None:
    document = {"format": FORMAT, "format_version": VERSION, **_finite(contents)}
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def _finite(value: Any) -> Any:
    """JSON has no NaN, so what is not known is null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def parameter_values(
    config: Config, estimates: Path | None, settings: Sequence[str]
) -> dict[str, float]:
    """The config's values, then a fit's estimates over them, then each --set."""
    values = config.values
    changes = [] if estimates is None else [(estimates, _read_estimates(estimates))]
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"--set {quoted(setting)} has no value. Write NAME=VALUE.")
        changes.append((Path("--set"), {name.strip(): value}))
    for source, changed in changes:
        for name in changed:
            if name not in values:
                raise ValueError(
                    f"{source} names {quoted(name)}, which is no parameter of {config.path}. "
                    + suggest(name, values)
                )
            values[name] = Section(changed, source, "").number(name)
    return values


def _read_estimates(path: Path) -> dict[str, Any]:
    text, _ = decode(read_bytes(path, 100 * limits.CONFIG_BYTES), path)
    try:
        document = json.loads(text)
        known = document["format"] == FORMAT and document["format_version"] <= VERSION
        if known:
            if not document["converged"]:
                warnings.warn(f"{path} is from a fit that did not converge.", stacklevel=1)
            fitted = {name: entry["estimate"] for name, entry in document["parameters"].items()}
            return {**document["fixed"], **fitted}
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        raise ValueError(f"{path} is cut off, or is not from `cumulax fit`. Fit again.") from None
    raise ValueError(
        f"{path} has format {quoted(document['format'])}, but this cumulax reads {FORMAT!r} up to "
        f"version {VERSION}. Upgrade cumulax, or fit again."
    )

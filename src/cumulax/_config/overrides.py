"""Parameters' values from outside the config: a stored fit, and those set by hand."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._common.text.section import Section
from .._common.text.spelling import quoted, suggest
from .._tasks.fit import stored
from .._tasks.fit.effects import Effects
from .settings import Config


def parameter_values(
    config: Config, estimates: Path | None, settings: Sequence[str]
) -> dict[str, float]:
    """The parameters' values. --set overrides a fit's estimates, which override the config."""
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
    fit = stored.read(path)
    if not fit.converged:
        warnings.warn(f"{path} is from a fit that did not converge.", stacklevel=1)
    spreads = Effects(*fit.effects[:2], ()).names if fit.effects else ()
    return fit.fixed | {
        k: entry.estimate for k, entry in fit.parameters.items() if k not in spreads
    }

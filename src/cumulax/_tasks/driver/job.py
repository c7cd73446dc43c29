"""What a task asks the driver to do with each path."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._common.arrays import whole_number
from ..._methods.protocol import AbstractFilter, AbstractMethod, Request
from ..._problem.model import AbstractModel


class Job(eqx.Module):
    """A model, a method and their options, before they meet the data.

    Attributes:
        kind: of the data: "samples", "totals" or "increments".
        save: "final", or the stride of the rows that are kept.
        backend: as for `cx.filter`.
        forecast: whether to predict the rows' values, and take none in.
        censored: whether any value of the stream may be censored.
        repeats_row: whether the first row, if it is at a stored state's time, has had its events.
        checkpoint: whether reverse mode stores only some rows' beliefs, and recomputes the rest.
        filter: the method, once it has been prepared on the first path.
        rows: how many of the data's rows count, if more were added to round their number up.
        fitted: whether each row reports the mean and covariance of its values too.
        levels: the probabilities at which a forecast gives its values' quantiles instead.
        sampling: which paths the backward pass draws, if any.
    """

    model: AbstractModel
    method: AbstractMethod
    request: Request = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    save: int | str = eqx.field(static=True, default=1)
    backend: str = eqx.field(static=True, default="auto")
    forecast: bool = eqx.field(static=True, default=False)
    censored: bool = eqx.field(static=True, default=False)
    repeats_row: bool = eqx.field(static=True, default=False)
    checkpoint: bool = eqx.field(static=True, default=False)
    filter: AbstractFilter | None = None
    rows: Any = None
    fitted: bool = eqx.field(static=True, default=False)
    levels: Any = None
    sampling: Any = None

    @property
    def has_events(self) -> bool:
        return self.kind == "totals" or self.model.jump is not None


def stepping(solver: Any, substeps: Any, rtol: Any) -> dict[str, Any]:
    """The user's options for the solver, checked, as fields of a `Request`."""
    if substeps is not None and rtol is not None:
        raise ValueError("`substeps` fixes the steps and `rtol` adapts them. Give only one.")
    if rtol is not None and not (isinstance(rtol, float | np.floating) and 0 < rtol < 1):
        raise ValueError(f"`rtol` must be a number between 0 and 1, such as 1e-8, not {rtol!r}.")
    substeps = None if substeps is None else whole_number(substeps, "substeps")
    return {"solver": solver, "substeps": substeps, "rtol": None if rtol is None else float(rtol)}

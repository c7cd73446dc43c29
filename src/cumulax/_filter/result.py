"""How each path ended, and raising when one failed."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import held, is_traced
from .._errors import FilterError
from .._method import Failure

HOW_NOT_TO_THROW = " With `throw=False`, see `post.result`."
_CAUSES = {
    Failure.NOT_FINITE: (
        "a value is not finite. Check that the model's functions and their derivatives are finite "
        "there and that `noise` is not 0. Keep a positive state positive with "
        "`coordinates=cx.Log()`, or use `Tracking` or a lower order"
    ),
    Failure.TOO_STIFF: (
        "the solver's steps shrank to nothing, so the model explodes, is not finite there, or is "
        "very stiff. Check the drift and that `noise` is not 0; keep a positive state positive "
        "with `coordinates=cx.Log()`; for a stiff model pass `solver=diffrax.Kvaerno5()`"
    ),
    Failure.TIME_GOES_BACK: (
        "time goes back. Sort the rows, and let the data begin no earlier than `t0` or than the "
        "last time of `start`"
    ),
    Failure.LEFT_GRID: (
        "the posterior reached the grid's edge or is too narrow for it. Widen `bounds` or raise "
        "`points`"
    ),
}


class Result(eqx.Module):
    """For each path: `ok`, or else a nonzero `code` and the `time` of the row that failed.

    A failed path's rows are NaN from that time on, and so is its log-likelihood.
    """

    code: Array
    time: Array

    @property
    def ok(self) -> Array:
        return self.code == 0

    def __getitem__(self, path: Any) -> "Result":
        return Result(self.code[path], self.time[path])

    def __bool__(self) -> bool:
        return bool(self.ok.all())

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        code = np.asarray(self.code)
        if not code.any():
            return "success"
        first = np.flatnonzero(code)[0]
        facts = code.flat[first], np.asarray(self.time).flat[first], first, np.count_nonzero(code)
        return _describe(*facts, batch=code.ndim > 0)

    def throw(self) -> None:
        """Raise `FilterError` if a path failed. Under `jit`, JAX wraps it in its runtime error."""
        if not is_traced(self):
            if np.asarray(self.code).any():
                raise FilterError(f"{self}{HOW_NOT_TO_THROW}")
            return

        def fail(*facts: Any) -> None:
            raise FilterError(_describe(*facts, batch=self.code.ndim > 0))

        facts = _first_failure(self.code.reshape(-1), held(self.time).reshape(-1))
        jax.lax.cond(facts[0] != 0, lambda: jax.debug.callback(fail, *facts), lambda: None)


@jax.custom_batching.custom_vmap
def _first_failure(code: Array, time: Array) -> tuple[Array, ...]:
    first = jnp.argmax(code != 0)
    return code[first], time[first], first, jnp.count_nonzero(code)


@_first_failure.def_vmap
def _(size: Any, batched: Any, *columns: Array) -> tuple[tuple, tuple]:
    """The caller's own `vmap` joins the batch, so that the host is called only on a failure."""
    whole = [jnp.broadcast_to(column, (size, column.shape[-1])).reshape(-1) for column in columns]
    return _first_failure(*whole), (False,) * 4


def _describe(code: Any, time: Any, path: Any, count: Any, *, batch: bool) -> str:
    place = f"on path {int(path)} " if batch else ""
    others = f" {int(count)} paths failed in all." if count > 1 else ""
    cause = _CAUSES[Failure(int(code))]
    return f"The filter failed {place}at t = {float(time):.10g}: {cause}.{others}"

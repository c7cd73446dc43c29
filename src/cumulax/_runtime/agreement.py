"""How far two backends' results are apart."""

from typing import Any

import jax
import numpy as np

from .._common.arrays import is_double

# No GPU's kernel is trusted until it has agreed with XLA on this many paths.
PATHS = 4


def difference(actual: Any, expected: Any) -> float:
    """The largest difference, relative to each array's largest entry.

    A NaN on one side only counts as infinite. Whole numbers are left out, since a count of guarded
    steps may turn on rounding.
    """
    worst = 0.0
    for pair in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        one, other = map(np.asarray, pair)
        if other.dtype.kind != "f":
            continue
        finite = np.isfinite(other)
        if not np.array_equal(one[~finite], other[~finite], equal_nan=True):
            return np.inf
        gap = np.nan_to_num(np.abs(one[finite] - other[finite]), nan=np.inf).max(initial=0)
        worst = max(worst, gap and gap / max(np.abs(other[finite]).max(), 1e-30))
    return float(worst)


def allowed() -> float:
    """The largest acceptable difference. In float32, rounding may change the number of steps."""
    return 1e-6 if is_double() else 2e-2


def insist(on_kernel: Any, on_xla: Any) -> None:
    """Raise unless the results agree. Error estimates, which may be all rounding, are left out."""
    actual, expected = (
        [x for path, x in jax.tree.leaves_with_path(tree) if "error" not in str(path)]
        for tree in (on_kernel, on_xla)
    )
    if not (gap := difference(actual, expected)) <= allowed():
        raise RuntimeError(
            f"The kernel and XLA differ by a relative {gap:.1e} on this device. Use "
            '`backend="xla"`. If `cumulax check` fails too, please report what it prints. If it '
            "passes, this filter may amplify rounding, as one does that has lost its signal."
        )

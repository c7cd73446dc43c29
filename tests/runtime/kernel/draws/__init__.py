"""Random programs, built from a draw for each primitive that the kernel has a rule for."""

import jax

from . import arrays, control, entrywise
from .choices import Drawing

# The results of these are on the lattice, or whole numbers, so later steps may read them.
EXACT = entrywise.EXACT | arrays.EXACT | control.EXACT
OTHERS = entrywise.OTHERS | arrays.OTHERS | control.OTHERS
# JAX has no forward mode for the first, and takes the second over a whole batch.
RESTRICTED = control.REVERSE_ONLY | arrays.ONE_PATH
# The kernel may refuse these, but must not give another result than JAX's.
UNUSUAL = entrywise.UNUSUAL | arrays.UNUSUAL | control.UNUSUAL
DRAWS = EXACT | OTHERS | RESTRICTED | UNUSUAL


def program(names, turn):
    """A function of per-path floats, shared floats and per-path integers, with these steps."""

    def function(floats, shared, integers):
        drawing, results = Drawing(turn, floats, shared, integers), {}
        for place, name in enumerate(names):
            drawing.begin(name)
            results[f"{place:02} {name}"] = values = jax.tree.leaves(DRAWS[name](drawing))
            drawing.earlier += values if name in EXACT else []
        return results

    return function

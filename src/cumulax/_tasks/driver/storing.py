"""Between a path's cursor and the named arrays that a `State` holds."""

from typing import Any

import jax
from jaxtyping import Array

from ..._common.arrays import by_name
from ..._common.errors import Term, Words
from .rows import Cursor

_BELIEF = "belief/"
_LIKELIHOOD = "belief/{}/tensors/xi0_zeta0_grade0"


def stored(cursor: Cursor) -> dict[str, Any]:
    """These names are part of the file format."""
    time = {"value": cursor.stamp.time.value, "remainder": cursor.stamp.time.remainder}
    outcome = {"failure": cursor.failure, "failed_at": cursor.failed_at, "guarded": cursor.guarded}
    return by_name(
        {"belief": cursor.belief.saved(), "time": time, "inputs": cursor.stamp.inputs, **outcome}
    )


def restored(arrays: dict[str, Array], like: Cursor, censored: bool) -> Cursor:
    """The cursor that is `like` this one and has these arrays.

    The first `censored` values of a stream may need a larger belief than the stream has had.
    """
    own, checks = map(_LIKELIHOOD.format, ("templates", "check"))
    if own in arrays and "belief/check/reference" in arrays:
        # Before release 0.3 a check kept no log-likelihood, so it goes on from the result's.
        arrays = {checks: arrays[own]} | arrays
    if censored:
        belief = {n.removeprefix(_BELIEF): x for n, x in arrays.items() if n.startswith(_BELIEF)}
        arrays = {name: x for name, x in arrays.items() if not name.startswith(_BELIEF)}
        arrays |= by_name({"belief": like.belief.adopt(belief)})
    leaves, structure = jax.tree.flatten(like)
    places = stored(jax.tree.unflatten(structure, range(len(leaves))))
    shapes = {name: array.shape for name, array in arrays.items()}
    if "belief/check/reference" in places:
        # A stored check may be of a higher order: release 0.1.0 checked order 1 by order 2 always.
        shapes = {n: shape for n, shape in shapes.items() if n in places or "/check/" not in n}
    for name in sorted(places.keys() | shapes.keys()):
        wanted = leaves[places[name]].shape if name in places else None
        if shapes.get(name) != wanted:
            problem = f"its {name} has shape {shapes.get(name)}, where {wanted} is needed"
            remedy = "Use the model that made it, or leave out "
            raise ValueError(
                Words(Term.START, f" does not fit this model: {problem}. {remedy}", Term.START, ".")
            )
    for name, place in places.items():
        leaves[place] = arrays[name].astype(leaves[place].dtype)
    return jax.tree.unflatten(structure, leaves)

"""What a filter needs to go on, and its file format."""

import collections
import json
import os
import zipfile
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.arrays import Time, is_double
from ..._common.errors import Term, Words
from ..._common.files import atomic_write
from ..._common.signatures import checks_arguments
from ..._common.untraced import Untraced
from ..._problem.data import VectorInput

FORMAT, VERSION = "cumulax-state", 1
# An optional member of the archive, which a reader that does not know it passes over.
_CONTEXT = "context.json"


class State(eqx.Module):
    """A filter's state after its last row. Pass it to `cx.filter` as `start=`.

    Attributes:
        arrays: by name. In a batch each has the path axis first, unless it is in `shared`.
        settings: (name, value) of everything that a later call must repeat.
        context: holds the clock and the series' names of the tables so far, if there were any.
    """

    arrays: dict[str, Any]
    shared: frozenset[str] = eqx.field(static=True)
    settings: tuple[tuple[str, str], ...] = eqx.field(static=True)
    context: Untraced = eqx.field(default_factory=Untraced)

    @property
    def times(self) -> np.ndarray:
        """Where each path stopped, with all its digits."""
        parts = (np.asarray(self.arrays[f"time/{name}"], float) for name in Time._fields)
        return np.asarray(sum(parts))

    @property
    def belief(self) -> dict[str, Array]:
        """The method's own arrays, by their names within its belief."""
        return _within(self.arrays, "belief")

    @property
    def inputs(self) -> dict[str, Any]:
        """The known inputs at the last row."""
        scalars: dict[str, Any] = {}
        vectors: dict[str, dict[int, Array]] = collections.defaultdict(dict)
        for name, value in _within(self.arrays, "inputs").items():
            vector, separator, index = name.rpartition("/entries/")
            if separator:
                vectors[vector][int(index)] = value
            else:
                scalars[name] = value
        for name, entries in vectors.items():
            scalars[name] = VectorInput(tuple(entries[index] for index in sorted(entries)))
        return scalars

    def require(self, settings: tuple[tuple[str, str], ...]) -> None:
        stored = dict(self.settings)
        for name, value in settings:
            if stored.get(name) != value:
                made = f" was made with {name} = {stored.get(name)}, but this call has "
                remedy = f"{name} = {value}. Use the same settings, or leave out "
                raise ValueError(Words(Term.START, made, remedy, Term.START, "."))


def _within(arrays: dict[str, Array], group: str) -> dict[str, Array]:
    parts = ((name.partition("/"), array) for name, array in arrays.items())
    return {inner: array for (outer, _, inner), array in parts if outer == group}


@checks_arguments
def save_state(path: str | os.PathLike, state: State) -> None:
    """Store `post.state` as an npz archive with no pickle. A failure leaves the old file whole."""
    if not isinstance(state, State):
        raise ValueError(f"`save_state` takes `post.state`, not a {type(state).__name__}.")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": dict(state.settings),
        "shared": sorted(state.shared),
        "names": list(state.arrays),
    }
    with atomic_write(path) as draft:
        with draft.open("wb") as file:
            np.savez(file, *map(np.asarray, state.arrays.values()), header=json.dumps(header))
        if state.context.value:
            with zipfile.ZipFile(draft, "a") as archive:
                archive.writestr(_CONTEXT, json.dumps(state.context.value))


def load_state(path: str | os.PathLike) -> State:
    """Read what `save_state` stored."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                known = header["format"] == FORMAT and int(header["version"]) <= VERSION
                names = header["names"] if known else []
                stored = {name: archive[f"arr_{index}"] for index, name in enumerate(names)}
                if known:
                    shared, settings = frozenset(header["shared"]), header["settings"].items()
                    context = dict(json.loads(archive[_CONTEXT])) if _CONTEXT in archive else None
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is cut off or is not a stored filter state ({type(error).__name__}). Use "
                "a whole file from `save_state`, or filter the data again."
            ) from None
    if not known:
        raise ValueError(
            f"{path} has format {header['format']!r}, version {header['version']}, but this "
            f"cumulax reads {FORMAT!r} up to version {VERSION}. Upgrade cumulax."
        )
    if any(array.dtype == np.float64 for array in stored.values()) and not is_double():
        raise ValueError(
            Words(
                f"{path} holds float64, and JAX is set to float32. To lose nothing, first ",
                Term.USE_FLOAT64,
                ".",
            )
        )
    arrays = {name: jnp.asarray(array) for name, array in sorted(stored.items())}
    return State(arrays, shared, tuple(settings), Untraced(context))

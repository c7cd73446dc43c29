"""What a filter needs to go on, and its file format."""

import json
import os
import zipfile
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Time, is_double
from .._files import atomic_write
from .._signatures import checks_arguments

FORMAT, VERSION = "cumulax-state", 1


class State(eqx.Module):
    """A filter's state after its last row. Pass it to `cx.filter` as `start=`.

    Attributes:
        arrays: by name. In a batch each has the path axis first, unless it is in `shared`.
        settings: (name, value) of everything that a later call must repeat.
    """

    arrays: dict[str, Array]
    shared: frozenset[str] = eqx.field(static=True)
    settings: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def times(self) -> np.ndarray:
        """Where each path stopped, with all its digits."""
        parts = (np.asarray(self.arrays[f"time/{name}"], float) for name in Time._fields)
        return np.asarray(sum(parts))

    @property
    def belief(self) -> dict[str, Array]:
        """The method's own arrays, by their names within its belief."""
        return self.within("belief")

    def within(self, group: str) -> dict[str, Array]:
        parts = ((name.partition("/"), array) for name, array in self.arrays.items())
        return {inner: array for (outer, _, inner), array in parts if outer == group}

    def require(self, settings: tuple[tuple[str, str], ...]) -> None:
        stored = dict(self.settings)
        for name, value in settings:
            if stored.get(name) != value:
                raise ValueError(
                    f"`start` was made with {name} = {stored.get(name)}, but this call has "
                    f"{name} = {value}. Use the same settings, or leave out `start`."
                )

    def unpack(self, like: Any, censored: bool = False) -> Any:
        """One path's arrays, in the structure of `like`.

        The first `censored` values of a stream may find a Gaussian belief, and need a series.
        """
        wanted = {name: leaf.shape for name, leaf in by_name(like).items()}
        arrays = dict(self.arrays)
        if censored and "belief/templates/reference" in arrays.keys() & wanted.keys():
            for name in wanted.keys() - arrays.keys():
                main = name.replace("/check/", "/templates/")
                arrays[name] = self.arrays.get(main, jnp.zeros(wanted[name]))
        found = {name: array.shape for name, array in arrays.items()}
        if "belief/check/reference" in wanted:
            # Release 0.1.0 checked order 1 by order 2 on any number of states.
            found = {n: s for n, s in found.items() if n in wanted or "/check/" not in n}
        for name in sorted(wanted.keys() | found.keys()):
            if wanted.get(name) != found.get(name):
                raise ValueError(
                    f"`start` does not fit this model: its {name} has shape {found.get(name)}, "
                    f"where {wanted.get(name)} is needed. Use the model that made it, or leave "
                    "out `start`."
                )
        leaves = [arrays[name].astype(leaf.dtype) for name, leaf in by_name(like).items()]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def by_name(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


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
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, *map(np.asarray, state.arrays.values()), header=json.dumps(header))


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
            f"{path} holds float64, and JAX is set to float32. To lose nothing, first call "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    arrays = {name: jnp.asarray(array) for name, array in sorted(stored.items())}
    return State(arrays, shared, tuple(settings))

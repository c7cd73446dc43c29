"""Choosing between PyTrees."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def either(condition: Any, chosen: Tree, other: Any) -> Tree:
    """`jnp.where`, leaf by leaf. A leaf that both share is left alone, and so stays unbatched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)

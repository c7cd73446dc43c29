"""What an object remembers on the host, out of JAX's sight."""

from typing import Any

import jax


@jax.tree_util.register_pytree_node_class
class Untraced:
    """Holds any object, and comes out of a JAX transformation holding None.

    As a static field, the object would make `jit` compile again for each new one. If all such
    fields compared equal, `jit` would hand back the one from its first call.
    """

    def __init__(self, value: Any = None) -> None:
        self.value = value

    def tree_flatten(self) -> tuple[tuple, None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Untraced":
        return cls()


@jax.tree_util.register_pytree_node_class
class Transient(Untraced):
    """The same, for what may not pickle, such as the user's functions. A copy holds None too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Transient, ()

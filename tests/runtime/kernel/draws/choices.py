"""The random choices of a program.

Its inputs and constants lie on a coarse lattice. So zeros and ties are common, and sums are exact:
no comparison can turn on rounding.
"""

import math
import zlib

import jax.numpy as jnp
import numpy as np


def lattice(rng, shape, dtype):
    kind = np.dtype(dtype).kind
    steps = rng.integers(-3, 4, shape)
    return np.asarray(steps / 2 if kind == "f" else steps > 0 if kind == "b" else steps).astype(
        dtype
    )


class Drawing:
    """The random choices of one program, and the values that its next step may read."""

    def __init__(self, turn, floats, shared, integers):
        self.turn, self.float = turn, floats.dtype
        self.sources = {
            "f": [floats, shared],
            "i": [integers],
            "u": [integers],
            "b": [integers > 0],
        }
        self.earlier = []

    def begin(self, name):
        key = zlib.crc32(name.encode())
        self.rng = np.random.default_rng([key, self.turn])
        self.parameters = np.random.default_rng([key, self.turn // 2, 1])

    def vary(self, *options):
        """Pick a parameter's value. Each odd round picks another than the round before."""
        return options[(int(12 * self.parameters.random()) + self.turn) % len(options)]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def flag(self):
        return self.vary(False, True)

    def below(self, count):
        return int(self.rng.integers(count))

    def order(self, count):
        return tuple(self.rng.permutation(count).tolist())

    def some(self, count):
        return tuple(axis for axis in range(count) if self.below(3))

    def shape(self, rank=None):
        return tuple(self.pick(1, 2, 3, 3) for _ in range(rank or self.pick(1, 2, 2, 3)))

    def dtype(self, kinds):
        kind = self.pick(*kinds, *"f" * 2 * ("f" in kinds))
        return np.dtype({"f": self.float, "b": bool}.get(kind, kind + self.pick(*"1248")))

    def fresh(self, shape, dtype):
        """Entries of an input, or else constants."""
        if not self.below(4):
            return jnp.asarray(lattice(self.rng, shape, dtype))
        return self.entries(self.pick(*self.sources[np.dtype(dtype).kind]), shape).astype(dtype)

    def array(self, shape, dtype):
        """The same, or entries of an earlier step's result."""
        alike = [x for x in self.earlier if x.dtype == dtype and x.size]
        return (
            self.entries(self.pick(*alike), shape)
            if alike and self.below(2)
            else self.fresh(shape, dtype)
        )

    def entries(self, source, shape):
        source, size = source.ravel(), math.prod(shape)
        if source.size < size:
            source = jnp.concatenate([source] * -(-size // source.size))
        start = self.below(source.size - size + 1)
        return source[start : start + size].reshape(shape)

    def arrays(self, count, kinds, rank=None):
        shape, dtype = self.shape(rank), self.dtype(kinds)
        return [self.array(shape, dtype) for _ in range(count)]

    def one(self, kinds="fiub", rank=None):
        return self.arrays(1, kinds, rank)[0]

    def vector(self):
        return self.fresh((3,), self.float)

    def positive(self):
        return 0.25 + abs(self.vector())

    def index(self, shape=()):
        """It is often out of bounds."""
        return self.fresh(shape, np.dtype(self.pick("i4", "i8", "u4")))

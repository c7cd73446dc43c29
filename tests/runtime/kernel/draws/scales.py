"""Random arithmetic whose constants and values range from 1e-30 to 1e30."""

import jax.numpy as jnp
import numpy as np


def scaled_program(seed, dtype):
    """Arithmetic on positive values of sizes from 1e-30 to 1e30, and the sizes of its 4 inputs.

    Constants bring each value back within those sizes, so nothing overflows as it is written.
    The results are of size 1.
    """

    def constant(exponent):
        return float(np.dtype(dtype).type(10.0**exponent))

    exponents = np.random.default_rng(seed).uniform(-30, 30, 4)

    def function(inputs, shared):
        rng = np.random.default_rng([seed, 1])
        values = list(zip([*inputs[:3], shared[3]], exponents, strict=True))

        def of_size(wanted):
            """A value of about 10**wanted, made from an earlier one by constant factors."""
            x, size = values[rng.integers(len(values))]
            while abs(gap := np.clip(wanted - size, -30, 30)) > 1e-9:
                x, size = x * constant(gap) if rng.integers(2) else x / constant(-gap), size + gap
            return x

        for _ in range(8):
            size, kind = rng.uniform(-30, 30), rng.integers(6)
            part = rng.uniform(max(-30, size - 30), min(30, size + 30))
            count = int(rng.choice([-4, -2, 2, 3, 4, 8]))
            if kind == 0:
                value = of_size(size) + of_size(size)
            elif kind == 1:
                value = of_size(part) * of_size(size - part)
            elif kind == 2:
                value = of_size(part) / of_size(part - size)
            elif kind == 3:
                value = of_size(size / count) ** count
            elif kind == 4:
                value = (
                    jnp.stack([of_size(part)] * 2)
                    @ jnp.stack([of_size(size - part), of_size(size - part)])
                    / 2
                )
            else:
                value = constant(size) / (0.5 + 0.5 * of_size(0) ** abs(count))
            values.append((value / 2 if kind == 0 else value, size))
        return jnp.stack([x / constant(size) for x, size in values[4:]])

    return function, 10.0**exponents

"""Draws of the primitives that work on each entry by itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .choices import Drawing


def _entrywise(name, count, kinds):
    return lambda d: getattr(lax, name)(*d.arrays(count, kinds))


def _smooth(name, argument):
    def draw(d):
        primitive = getattr(lax, f"{name}_p")
        declared = jax.make_jaxpr(getattr(lax, name))(0.5).eqns[-1].params
        accuracy = d.vary(None, lax.AccuracyMode.DEFAULT)
        return primitive.bind(argument(d), **dict.fromkeys(declared, accuracy))

    return draw


def _power(d):
    if d.flag():
        return lax.pow(d.positive(), d.pick(d.vector(), d.float.type(d.pick(-1.5, 0.3, 0.5, 2))))
    return lax.pow(d.vector(), abs(d.fresh((3,), np.int32)))


def _integer_power(d):
    if d.flag():
        return lax.integer_pow(d.positive(), d.pick(-3, -1))
    return lax.integer_pow(d.one("fiu"), d.pick(0, 1, 2, 3, 5))


def _quotient(function):
    def draw(d):
        a, b = d.arrays(2, "fiu")
        return function(a, b + 0.25 if b.dtype == d.float else b)

    return draw


def _multiply(d):
    a, b = d.arrays(2, "fiu")
    wide = d.vary(None, np.dtype(a.dtype.kind + "8"))
    return lax.mul(a, d.pick(b, b, b, a.dtype.type(0)), out_dtype=wide)


def _angle(d):
    """On the branch cut, the sign of a difference's 0 chooses between π and -π."""
    first = d.pick(d.vector(), -d.vector(), jnp.zeros(3, d.float))
    return lax.atan2(first - d.fresh((3,), d.float), d.vector() - 0.75)


def _select(d):
    count = d.pick(2, 2, 3)
    cases = d.arrays(count, "fiub")
    if count == 2:
        return lax.select_n(d.array(d.pick((), cases[0].shape), np.dtype(bool)), *cases)
    return lax.select_n(d.fresh(cases[0].shape, np.int32) % count, *cases)


def _bitcast(d):
    size, kind = d.float.itemsize, d.vary("f", "i", "u")
    x = d.fresh((3,), d.float if kind == "f" else d.pick(d.float, np.dtype(f"i{size}")))
    return lax.bitcast_convert_type(x, f"{kind}{size}")


EXACT = {
    **{name: _entrywise(name, 2, "fiu") for name in ("add", "sub")},
    **{
        name: _entrywise(name, 2, "fiub")
        for name in ["max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
    },
    **{name: _entrywise(f"bitwise_{name}", 2, "iub") for name in ("and", "or", "xor")},
    **{
        f"shift_{name}": _entrywise(f"shift_{name}", 2, "iu")
        for name in ("left", "right_logical", "right_arithmetic")
    },
    **{name: _entrywise(name, 1, "fiu") for name in ("neg", "sign")},
    **{name: _entrywise(name, 1, "f") for name in ("floor", "ceil")},
    **{name: _entrywise(name, 1, "fiub") for name in ("stop_gradient", "optimization_barrier")},
    "abs": lambda d: lax.abs(d.vary(1, -1) * d.one("fi")),
    "not": _entrywise("bitwise_not", 1, "iub"),
    "is_finite": lambda d: lax.is_finite(1 / d.vector()),
    "clamp": _entrywise("clamp", 3, "fiu"),
    "round": lambda d: lax.round(d.vector(), d.vary(*lax.RoundingMethod)),
    "select_n": _select,
}
_DOMAINS = {
    "exp exp2 expm1 logistic sin cos tanh sinh cosh atan asinh erf erfc": Drawing.vector,
    "one_minus_square": Drawing.vector,
    "sqrt rsqrt cbrt log log2 log1p lgamma digamma": Drawing.positive,
    "tan asin acos atanh erf_inv": lambda d: d.vector() / 2,
    "acosh": lambda d: 1 + d.positive(),
}
OTHERS = {
    **{
        name: _smooth(name, x)
        for names, x in _DOMAINS.items()
        for name in names.split()
        if hasattr(lax, name)
    },
    "polygamma": lambda d: lax.polygamma(d.float.type(d.below(3)), d.positive()),
    "polynomial": lambda d: lax.polynomial(d.vector(), [1.0, d.vector(), 0.5], unroll=d.pick(1, 8)),
    "atan2": _angle,
    "pow": _power,
    "integer_pow": _integer_power,
    "square": _entrywise("square", 1, "fiu"),
    "mul": _multiply,
    "div": _quotient(lax.div),
    "rem": _quotient(lax.rem),
    "add_any": lambda d: jax.grad(lambda x: (x * jnp.sin(x)).sum())(d.vector()),
    "convert_element_type": lambda d: d.one().astype(d.pick(d.dtype("iub"), "f4", "f8")),
    "bitcast_convert_type": _bitcast,
}
if not hasattr(lax, "polynomial"):
    del OTHERS["polynomial"]
UNUSUAL = {
    "float16": lambda d: (d.vector() / 3).astype(np.float16).astype(d.float),
    "complex": lambda d: (d.vector() * 1j).imag,
}

"""Elementary and special functions of a float64 node, from arithmetic and bits alone.

So the loop calls no library, and every target gives the same numbers. Each is good to a few units
of the last place, or of its largest term where it has a root or is a power.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
from numpy.polynomial import Chebyshev, Polynomial

from .blocks import reduced
from .graph import Node

# Adding this rounds a number to a whole one, and leaves that in the sum's lowest bits.
_ROUNDER = 1.5 * 2.0**52
# Constants as sums of floats.
_LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_TINY = float(np.finfo(float).tiny)
_BERNOULLI = scipy.special.bernoulli(16)[2::2].tolist()
# Series in 1/x start this far out.
_SHIFT = 10


def _bits(x: Node) -> Node:
    return x.graph.node("bitcast", (x,), None, "i8" if x.dtype == "f8" else "f8")


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    """Evaluate it, lowest power first. Summing even and odd powers apart halves the latency."""

    def horner(some: Sequence[float]) -> Node:
        return functools.reduce(
            lambda p, a: (x * x).apply("fmuladd", p, a), some[-2::-1], x.like(some[-1])
        )

    return x.apply("fmuladd", horner(coefficients[1::2]), horner(coefficients[::2]))


def _reduced(x: Node, period: Sequence[float]) -> tuple[Node, Node]:
    """The nearest number of whole periods, in the lowest bits, and what is left."""
    marked = x.apply("fmuladd", 1 / period[0], _ROUNDER)
    for part in period:
        x = (marked - _ROUNDER).apply("fma", -part, x)
    return _bits(marked), x


def _exponential(x: Node) -> tuple[Node, Node]:
    """s and p with exp(x) = 2s(1 + p). The 2 keeps s finite for as long as the result is."""
    count, rest = _reduced(x, _LOG_2)
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)])
    return _bits((count + 1022).apply("shift_left", 52)), (rest * rest).apply(
        "fmuladd", series, rest
    )


def _exp(x: Node) -> Node:
    scale, series = _exponential(x)
    half = scale.apply("fmuladd", series, scale)
    return (x > 709.79).where(math.inf, (x < -708).where(0, half.apply("times", 2)))


def _expm1(x: Node) -> Node:
    scale, series = _exponential(x)
    half = scale.apply("fmuladd", series, scale - 0.5)
    return (x > 709.79).where(math.inf, (x < -40).where(-1, half.apply("times", 2)))


def _log(x: Node) -> Node:
    lowest = int(np.float64(0.5**0.5).view(np.int64))
    moved = _bits(x) + ((1023 << 52) - lowest)
    exponent = (moved.apply("shift_right", 52).to("i4") - 1023).to("f8")
    near = _bits((moved & (2**52 - 1)) + lowest)
    s = (near - 1) / (near + 1)
    logarithm = exponent * _LOG_2[0] + s * _polynomial(s * s, [2 / k for k in range(1, 23, 2)])
    edge = (x < 0).where(math.nan, (x < _TINY).where(-math.inf, x))
    return ((x >= _TINY) & (x < math.inf)).where(logarithm, edge)


def _log1p(x: Node) -> Node:
    rounded = 1 + x
    lost = ((rounded > 0) & (x < 1)).where((x - (rounded - 1)) / rounded, 0)
    return _log(rounded) + lost


def _sine(x: Node, quarter_turns: int) -> Node:
    """sin(x + quarter_turns·π/2). It is NaN where floats no longer resolve the period."""
    count, r = _reduced(x, _HALF_PI)
    odd, even = ([(-1) ** k / math.factorial(2 * k + j) for k in range(9)] for j in (1, 0))
    sine, cosine = r * _polynomial(r * r, odd), _polynomial(r * r, even)
    value = ((count + quarter_turns) & 1).apply("eq", 0).where(sine, cosine)
    value = ((count + quarter_turns) & 2).apply("eq", 0).where(value, -value)
    return (abs(x) < 2.0**51).where(value, math.nan)


def _odd(x: Node, of_size: Node) -> Node:
    return of_size.apply("copysign", x)


def _tanh(x: Node) -> Node:
    less = _expm1(-2 * abs(x))
    return _odd(x, less / (less + 2))


def _sinh(x: Node) -> Node:
    half = _exp(0.5 * abs(x))
    return _odd(x, (_expm1(-2 * abs(x)) * half).apply("times", -0.5).apply("times", half))


def _cosh(x: Node) -> Node:
    half = _exp(0.5 * abs(x))
    return half.apply("times", 0.5).apply("times", half) + 0.5 / (half * half)


def _angle(rise: Node, run: Node) -> Node:
    """The angle of a point in the first quadrant."""
    steep, slanted = rise > (2**0.5 + 1) * run, rise > (2**0.5 - 1) * run
    top = steep.where(-run, slanted.where(rise - run, rise))
    t = top / steep.where(rise, slanted.where(rise + run, run))
    base = steep.where(math.pi / 2, slanted.where(t.like(math.pi / 4), 0))
    return base + t * _polynomial(t * t, [(-1) ** k / (2 * k + 1) for k in range(20)])


def _atan2(y: Node, x: Node) -> Node:
    rise, run = abs(y), abs(x)
    angle = _angle(rise, run)
    angle = rise.apply("eq", run).where((rise > 0).where(math.pi / 4, rise), angle)
    return _odd(y, (_odd(x, x.like(1)) < 0).where(math.pi - angle, angle))


def _cathetus(x: Node) -> Node:
    return ((1 - x) * (1 + x)).apply("sqrt")


def _asinh(x: Node) -> Node:
    a = abs(x)
    small = _log1p(a + a * a / (1 + (1 + a * a).apply("sqrt")))
    return _odd(x, (a > 1e8).where(_log(a) + _LOG_2[0], small))


def _acosh(x: Node) -> Node:
    small = _log1p(x - 1 + ((x - 1) * (x + 1)).apply("sqrt"))
    return (x > 1e8).where(_log(x) + _LOG_2[0], (x < 1).where(math.nan, small))


def _cbrt(x: Node) -> Node:
    rough = _exp(_log(abs(x)) / 3)
    better = (2 * rough + abs(x) / (rough * rough)) / 3
    return _odd(x, ((rough > 0) & (rough < math.inf)).where(better, rough))


def power(x: Node, count: int) -> Node:
    if count < 0:
        return power(1 / x, -count)
    if count < 2:
        return x if count else x.like(1)
    return power(x, count // 2) * power(x, count - count // 2)


def _pow(x: Node, y: Node) -> Node:
    if y.op == "const" and abs(y.attr) <= 16 and (2 * y.attr).is_integer():
        low = math.floor(y.attr)
        if low == y.attr:
            return power(x, low)
        root = x.apply("sqrt")
        return power(x, low) * root if low >= 0 else power(1 / root, int(-2 * y.attr))
    size = x.apply("eq", -1).where(1, _exp(y * _log(abs(x))))
    whole, even = (z.apply("floor").apply("eq", z) for z in (y, 0.5 * y))
    signed = (x < 0).where(whole.where(even.where(size, -size), math.nan), size)
    return (y.apply("eq", 0) | x.apply("eq", 1)).where(1, signed)


@functools.cache
def _scaled_erfc() -> list[float]:
    """(1 + 2x)·exp(x²)·erfc(x), as a polynomial in (x − 4)/(x + 4)."""

    def wanted(t: np.ndarray) -> np.ndarray:
        x = 4 * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    return list(map(float, Chebyshev.interpolate(wanted, 23).convert(kind=Polynomial).coef))


def _erfc(x: Node) -> Node:
    a = (abs(x) > 30).where(30, abs(x))
    tail = _polynomial((a - 4) / (a + 4), _scaled_erfc()) / (1 + 2 * a) * _exp(-a * a)
    return (x < 0).where(2 - tail, tail)


def _erf(x: Node) -> Node:
    terms = [(-1) ** k * 2 / (math.pi**0.5 * math.factorial(k) * (2 * k + 1)) for k in range(13)]
    return (abs(x) < 0.5).where(x * _polynomial(x * x, terms), _odd(x, 1 - _erfc(abs(x))))


def _erf_inv(x: Node) -> Node:
    """Winitzki's approximation, and two of Halley's steps."""
    a, shape = abs(x), 0.147
    log = _log1p(-a) + _log1p(a)
    middle = 2 / (math.pi * shape) + log / 2
    y = ((middle * middle - log / shape).apply("sqrt") - middle).apply("sqrt")
    y = (a < 1e-3).where(math.pi**0.5 / 2 * a, y)
    for _ in range(2):
        miss = (a < 0.5).where(_erf(y) - a, (1 - a) - _erfc(y))
        y -= miss / (2 / math.pi**0.5 * _exp(-y * y) + y * miss)
    return _odd(x, a.apply("eq", 1).where(math.inf, y))


def _lgamma(x: Node) -> Node:
    """Stirling's series further out, and Euler's reflection below 0."""
    z = (x < 0).where(1 - x, x)
    near = z < _SHIFT
    far = near.where(z + _SHIFT, z)
    product = near.where(math.prod((z + k for k in range(1, _SHIFT)), start=z), 1)  # type: ignore[call-overload]
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    series = (far - 0.5) * (_log(far) - 1) + (math.log(2 * math.pi) - 1) / 2 - _log(product)
    series += _polynomial(power(far, -2), terms) * (1 / far)
    mirrored = math.log(math.pi) - _log(abs(_sine(math.pi * (x - x.apply("rint")), 0))) - series
    return (x < 0).where(mirrored, series)


def _polygamma(order: Node, x: Node) -> Node:
    """By the derivatives of the two formulas in `_lgamma`."""
    n, z = int(order.attr), (x < 0).where(1 - x, x)
    shift = _SHIFT + 2 * n
    far, factorial = 1 / (z + shift), math.factorial
    terms = [b * factorial(2 * k + n - 1) / factorial(2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    series = factorial(n - 1) * power(far, n) if n else -_log(z + shift)
    series += power(far, n + 2) * _polynomial(far * far, terms)
    inverses = [power(1 / (z + k), n + 1) for k in range(shift)]
    series = (-1) ** (n + 1) * (series + factorial(n) * sum(inverses, power(far, n + 1) / 2))
    slope, turn = Polynomial([0, math.pi]), math.pi * (x - x.apply("rint"))
    for _ in range(n):
        slope = slope.deriv() * Polynomial([-math.pi, 0, -math.pi])
    pole = _polynomial(_sine(turn, 1) / _sine(turn, 0), list(map(float, slope.coef)))
    return (x < 0).where((-1) ** n * series - pole, series)


FUNCTIONS: dict[str, Callable[..., Node]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "pow": _pow,
    "cbrt": _cbrt,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
    "asin": lambda x: _odd(x, _angle(abs(x), _cathetus(x))),
    "acos": lambda x: _atan2(_cathetus(x), x),
    "atan": lambda x: _odd(x, _angle(abs(x), x.like(1))),
    "atan2": _atan2,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: _odd(x, 0.5 * _log1p(2 * abs(x) / (1 - abs(x)))),
    "erf": _erf,
    "erfc": _erfc,
    "erf_inv": _erf_inv,
    "lgamma": _lgamma,
    "polygamma": _polygamma,
}


def remainder(a: Node, b: Node) -> Node:
    """C's `fmod`, which is exact.

    One division is exact only while its quotient is small. So a loop first takes off multiples of
    `b` by powers of 2, about 50 bits of the quotient in each pass.
    """
    graph, step, fraction = a.graph, abs(b), 2**52 - 1

    def less_multiples(size: Node, step: Node) -> Node:
        rest = (-(size / step).apply("trunc")).apply("fma", step, size)
        return (size < step).where(size, (rest < 0).where(rest + step, rest))

    def is_far(size: Node) -> Node:
        return (size * 2.0**-52 > step) & (step >= _TINY)

    def any_is_far(size: Node) -> Node:
        far = is_far(size)
        return reduced("or", far, far.size) if far.size else far

    size = graph.open(any_is_far(abs(a))).carry(abs(a), a.size or b.size)
    exponent = (_bits(size) & ~fraction) - (50 << 52)
    smaller = less_multiples(size, _bits(exponent | (_bits(step) & fraction)))
    smaller = is_far(size).where(smaller, size)
    (size,) = graph.close({size: smaller}, any_is_far(smaller))
    return _odd(a, less_multiples(size, step))

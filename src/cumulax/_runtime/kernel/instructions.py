"""LLVM's text for each operation, on scalars or on vectors of `lanes`.

Pointers are written with their types, which every version of LLVM reads.
"""

import functools
import itertools
import struct
from collections.abc import Callable, Sequence
from typing import Any

from .graph import BOOL

_SCALARS = {"f8": "double", "f4": "float", "b1": "i1"}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma", "fmuladd")
}
_PLAIN = {"add": "add", "sub": "sub", "mul": "mul", "times": "mul", "div": "div"}
_SHIFTS = {"shift_left": "shl", "shift_right": "lshr", "shift_signed": "ashr"}


def width(dtype: str) -> int:
    """In bytes."""
    return int(dtype[1])


@functools.cache
def kind(dtype: str, lanes: int = 1) -> str:
    scalar = _SCALARS.get(dtype) or f"i{8 * width(dtype)}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def literal(value: Any, dtype: str, lanes: int = 1) -> str:
    text = f"0x{struct.pack('>d', value).hex()}" if dtype[0] == "f" else str(int(value))
    if lanes == 1:
        return text
    return "<" + ", ".join([f"{kind(dtype)} {text}"] * lanes) + ">"


def counting(dtype: str, lanes: int) -> str:
    """Each lane's number."""
    return "<" + ", ".join(f"{kind(dtype)} {lane}" for lane in range(lanes)) + ">"


class Text:
    """The body of one function, and what its module must declare."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.numbers, self.block = itertools.count(), "entry"

    def name(self) -> str:
        return f"v{next(self.numbers)}"

    def let(self, instruction: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def intrinsic(self, name: str, result: str, *args: tuple[str, str]) -> str:
        """Each argument is a type and a value."""
        self.declarations[f"declare {result} @llvm.{name}({', '.join(t for t, _ in args)})"] = None
        return self.let(f"call {result} @llvm.{name}({', '.join(map(' '.join, args))})")

    def operation(self, op: str, dtype: str, lanes: int, *args: str) -> str:
        """Write one operation on operands of type `dtype`, and return its result's name."""
        typed, floating = kind(dtype, lanes), dtype[0] == "f"
        if op in _INTRINSICS:
            name = f"{_INTRINSICS[op]}.{_suffix(dtype, lanes)}"
            return self.intrinsic(name, typed, *((typed, arg) for arg in args))
        a, b = args
        if op in ("lt", "le", "eq", "ne"):
            ordered = "s" if dtype[0] == "i" else "u"
            test = (
                f"fcmp {'u' if op == 'ne' else 'o'}"
                if floating
                else "icmp " + ordered * (op[0] == "l")
            )
            return self.let(f"{test}{op} {typed} {a}, {b}")
        if op in ("max", "min"):
            return self._extreme(op == "max", dtype, lanes, a, b)
        if op in ("div", "rem") and not floating:
            return self._quotient(op, dtype, lanes, a, b)
        if op in _SHIFTS:
            return self._shift(op, dtype, lanes, a, b)
        return self.let(f"{'f' * floating}{_PLAIN.get(op, op)} {typed} {a}, {b}")

    def select(
        self, dtype: str, lanes: int, test: str, yes: str, no: str, each: bool = True
    ) -> str:
        typed = kind(dtype, lanes)
        tests = kind(BOOL, lanes if each else 1)
        return self.let(f"select {tests} {test}, {typed} {yes}, {typed} {no}")

    def convert(self, value: str, old: str, new: str, lanes: int) -> str:
        before, after, signed = kind(old, lanes), kind(new, lanes), old[0] == "i"
        if before == after:
            return value
        if old[0] == new[0] == "f":
            how = "fpext" if new == "f8" else "fptrunc"
        elif old[0] == "f":
            name = f"fpto{'s' if new[0] == 'i' else 'u'}i.sat.{_suffix(new, lanes)}"
            return self.intrinsic(f"{name}.{_suffix(old, lanes)}", after, (before, value))
        elif new[0] == "f":
            how = "sitofp" if signed else "uitofp"
        elif new == BOOL or width(new) < width(old):
            how = "trunc"
        else:
            how = "sext" if signed else "zext"
        return self.let(f"{how} {before} {value} to {after}")

    def splat(self, value: str, dtype: str, lanes: int) -> str:
        typed = kind(dtype, lanes)
        first = self.let(f"insertelement {typed} undef, {kind(dtype)} {value}, i32 0")
        return self.let(
            f"shufflevector {typed} {first}, {typed} undef, <{lanes} x i32> zeroinitializer"
        )

    def shuffle(self, value: str, dtype: str, lanes: int, places: Sequence[int] | Any) -> str:
        """The vector of the value's lanes at these places."""
        if list(places) == list(range(lanes)):
            return value
        if lanes == 1:
            return self.splat(value, dtype, len(places))
        typed = kind(dtype, lanes)
        if len(places) == 1:
            return self.let(f"extractelement {typed} {value}, i32 {places[0]}")
        mask = f"<{len(places)} x i32> <{', '.join(f'i32 {place}' for place in places)}>"
        return self.let(f"shufflevector {typed} {value}, {typed} undef, {mask}")

    def plus(self, a: Any, b: Any) -> Any:
        """The sum of two indices, each a number or a name."""
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        return self.let(f"add i64 {a}, {b}") if a and b else a or b

    def times(self, a: Any, factor: int) -> Any:
        return a * factor if isinstance(a, int) else self.let(f"mul i64 {a}, {factor}")

    def loop(
        self, start: Any, end: Any, step: int, body: Callable, *carries: tuple[str, str, int]
    ) -> Sequence[str]:
        """Write `body(index, *values)` as a loop over a range.

        Each of the `carries` is a first value with its type and lanes. The body gives their next
        values, and the last are returned.
        """
        firsts = [carry[0] for carry in carries]
        if isinstance(start, int) and isinstance(end, int) and end <= start + step:
            return body(start, *firsts) if start < end else firsts
        head, inside, after, before = self.name(), self.name(), self.name(), self.block
        index, *values = (f"%{self.name()}" for _ in range(1 + len(carries)))
        self.lines.append(f"br label %{head}")
        self.label(head)
        self.lines.append("")
        phis, more = len(self.lines) - 1, self.let(f"icmp slt i64 {index}, {end}")
        self.lines.append(f"br i1 {more}, label %{inside}, label %{after}")
        self.label(inside)
        later = body(index, *values) or ()
        kinds = [kind(*carry[1:]) for carry in carries]
        rows = [(index, "i64", start, self.plus(index, step))]
        rows += zip(values, kinds, firsts, later, strict=True)
        self.lines[phis] = "\n".join(
            f"{name} = phi {typed} [{old}, %{before}], [{new}, %{self.block}]"
            for name, typed, old, new in rows
        )
        self.lines.append(f"br label %{head}")
        self.label(after)
        return values

    def split(self, value: str, dtype: str, lanes: int) -> list[str]:
        if lanes == 1:
            return [value]
        typed = kind(dtype, lanes)
        return [self.let(f"extractelement {typed} {value}, i32 {lane}") for lane in range(lanes)]

    def join(self, values: list[str], dtype: str) -> str:
        if len(values) == 1:
            return values[0]
        vector, typed = "undef", kind(dtype, len(values))
        for lane, value in enumerate(values):
            vector = self.let(f"insertelement {typed} {vector}, {kind(dtype)} {value}, i32 {lane}")
        return vector

    def any(self, flags: str, lanes: int) -> str:
        if lanes == 1:
            return flags
        bits = self.let(f"bitcast <{lanes} x i1> {flags} to i{lanes}")
        return self.let(f"icmp ne i{lanes} {bits}, 0")

    def offset(self, pointer: str, size: Any) -> str:
        return self.let(f"getelementptr i8, i8* {pointer}, i64 {size}") if size else pointer

    def prefetch(self, pointer: str) -> None:
        self.declarations["declare void @llvm.prefetch.p0(i8*, i32, i32, i32)"] = None
        self.lines.append(f"call void @llvm.prefetch.p0(i8* {pointer}, i32 0, i32 3, i32 1)")

    def load(self, pointer: str, dtype: str, lanes: int = 1) -> str:
        stored, typed, pointer = self._typed(pointer, dtype, lanes)
        value = self.let(f"load {typed}, {typed}* {pointer}, align {width(dtype)}")
        return self.convert(value, stored, dtype, lanes)

    def store(self, pointer: str, value: str, dtype: str, lanes: int = 1) -> None:
        stored, typed, pointer = self._typed(pointer, dtype, lanes)
        value = self.convert(value, dtype, stored, lanes)
        self.lines.append(f"store {typed} {value}, {typed}* {pointer}, align {width(dtype)}")

    def _typed(self, pointer: str, dtype: str, lanes: int) -> tuple[str, str, str]:
        stored = "u1" if dtype == BOOL else dtype
        typed = kind(stored, lanes)
        return stored, typed, self.let(f"bitcast i8* {pointer} to {typed}*")

    def _extreme(self, larger: bool, dtype: str, lanes: int, a: str, b: str) -> str:
        """The larger or smaller of two numbers, which is NaN if either is."""
        if a[0] == "%":
            a, b = b, a
        wins = self.operation("lt", dtype, lanes, *((b, a) if larger else (a, b)))
        extreme = self.select(dtype, lanes, wins, a, b)
        if dtype[0] != "f" or (a[0] != "%" and "ff8" not in a):
            return extreme
        return self.select(dtype, lanes, self.operation("ne", dtype, lanes, a, a), a, extreme)

    def _quotient(self, op: str, dtype: str, lanes: int, a: str, b: str) -> str:
        """An integer quotient or remainder, with XLA's result where a processor would trap."""
        typed, signed = kind(dtype, lanes), dtype[0] == "i"
        zero, one, minus = (literal(number, dtype, lanes) for number in (0, 1, -1))
        cases = [(zero, minus if op == "div" else a)]
        if signed:
            cases.append((minus, self.let(f"sub {typed} {zero}, {a}") if op == "div" else zero))
        tests = [self.operation("eq", dtype, lanes, b, divisor) for divisor, _ in cases]
        for test in tests:
            b = self.select(dtype, lanes, test, one, b)
        value = self.let(f"{'s' if signed else 'u'}{op} {typed} {a}, {b}")
        for test, (_, result) in zip(tests, cases, strict=True):
            value = self.select(dtype, lanes, test, result, value)
        return value

    def _shift(self, op: str, dtype: str, lanes: int, a: str, b: str) -> str:
        typed, most = kind(dtype, lanes), literal(8 * width(dtype) - 1, dtype, lanes)
        fits = self.let(f"icmp ule {typed} {b}, {most}")
        shifted = self.let(f"{_SHIFTS[op]} {typed} {a}, {self.select(dtype, lanes, fits, b, most)}")
        if op == "shift_signed":
            return shifted
        return self.select(dtype, lanes, fits, shifted, literal(0, dtype, lanes))


def _suffix(dtype: str, lanes: int) -> str:
    return f"v{lanes}" * (lanes > 1) + f"{'f' if dtype[0] == 'f' else 'i'}{8 * width(dtype)}"

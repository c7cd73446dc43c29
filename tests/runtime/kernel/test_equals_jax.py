"""The kernel equals JAX on random programs, in value, in forward mode and in reverse mode.

Each round draws every primitive once. `CUMULAX_ROUNDS=2-50` runs other rounds than the first two.
"""

import collections
import os

import draws
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel
from draws.choices import lattice
from draws.scales import scaled_program

from cumulax._runtime.kernel import program, translate
from cumulax._runtime.kernel.program import Program

ROUNDS = range(*map(int, os.environ.get("CUMULAX_ROUNDS", "0-2").split("-")))
PROGRAMS = 6
TOLERANCE = {"f4": 1e-4, "f8": 1e-10}


def steps(seed):
    """The programs of one round share out all the draws, in a random order."""
    turn, place = divmod(seed, PROGRAMS)
    names = np.random.default_rng(turn).permutation([*draws.EXACT, *draws.OTHERS])
    return names[place::PROGRAMS].tolist()


def inputs(seed, dtype, paths):
    rng, shape = np.random.default_rng(seed), (paths, 16)
    shapes = (shape, dtype), (shape[1:], dtype), (shape, np.int32)
    return [lattice(rng, *each) for each in shapes]


def with_derivatives(function, point, directions, weigh, forward=True):
    """The results, the float ones' tangents, and the gradient of a weighted sum of those."""

    def split(*point):
        results = function(*point)
        return jax.tree.map(lambda x: x if x.dtype.kind == "f" else None, results), results

    def compute(point, directions):
        floats, pullback, results = jax.vjp(split, *point, has_aux=True)
        tangents = jax.jvp(split, point, directions, has_aux=True)[1] if forward else None
        return {
            "value": results,
            "forward": tangents,
            "reverse": pullback(jax.tree.map(weigh, floats)),
        }

    # XLA's own algebra moves constants too, and the reference is the program as it is written.
    compiled = (
        jax.jit(compute).lower(point, directions).compile({"xla_disable_hlo_passes": "algsimp"})
    )
    return compiled(point, directions)


def assert_close(actual, expected, tolerance):
    for (path, one), other in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        where = jax.tree_util.keystr(path)
        assert one.shape == other.shape, where
        if other.dtype.kind != "f":
            np.testing.assert_array_equal(one, other, where, strict=True)
            continue
        assert np.isfinite(other).all(), f"The draw left its domain: {where}"
        allowed = max(tolerance, TOLERANCE[other.dtype.str[1:]])
        size = np.abs(np.asarray(other)).max(initial=1)
        np.testing.assert_allclose(one, other, allowed, allowed * size, err_msg=where)


def precision(seed):
    return ("f8", "f4")[(seed + seed // PROGRAMS) % 2]


def compare(names, seed, paths=None, forward=True):
    dtype, paths = precision(seed), paths or (1, 7, 40)[seed % 3]
    function, (*point, integers) = (
        draws.program(names, seed // PROGRAMS),
        inputs(seed, dtype, paths),
    )
    directions = tuple(inputs(seed + 1, dtype, paths)[:2])

    def weigh(result):
        return lattice(np.random.default_rng(result.size), result.shape, result.dtype)

    def in_turn(floats, shared, integers):
        return jax.lax.map(lambda row: function(row[0], shared, row[1]), (floats, integers))

    actual, expected = (
        with_derivatives(lambda *x, f=f: f(*x, integers), tuple(point), directions, weigh, forward)
        for f in (on_kernel(function, [1]), in_turn)
    )
    narrowed = dtype == "f8" and "convert_element_type" in names
    assert_close(actual, expected, TOLERANCE["f4" if narrowed else dtype])


@pytest.mark.parametrize("seed", range(PROGRAMS * ROUNDS.start, PROGRAMS * ROUNDS.stop))
def test_a_random_program(seed):
    compare(steps(seed), seed)


@pytest.mark.parametrize("seed", range(PROGRAMS * ROUNDS.start, PROGRAMS * ROUNDS.stop))
def test_a_random_program_with_loops(seed, monkeypatch):
    monkeypatch.setattr(program, "FEW", (1 + seed // PROGRAMS % 4,))
    compare(steps(seed), seed)


@pytest.mark.parametrize("seed", ROUNDS)
def test_what_jax_only_takes_in_reverse_mode_or_on_one_path(seed):
    compare(list(draws.RESTRICTED), PROGRAMS * seed, paths=1, forward=False)


@pytest.mark.parametrize("seed", ROUNDS)
@pytest.mark.parametrize("name", draws.UNUSUAL)
def test_an_unusual_primitive_is_right_or_refused(name, seed):
    try:
        compare([name], PROGRAMS * seed, paths=7, forward=False)
    except ValueError as error:
        assert str(error).startswith("The kernel") and "failed with" not in str(error)


@pytest.mark.parametrize("seed", range(3 * ROUNDS.start, 3 * ROUNDS.stop))
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_constants_of_any_size(dtype, seed):
    function, sizes = scaled_program(seed, dtype)
    rng = np.random.default_rng(seed)
    shapes = ((1, 7, 40)[seed % 3], 4), (4,)
    point, directions = (
        tuple(
            (sizes * rng.uniform(1 - spread, 1 + spread, shape)).astype(dtype) for shape in shapes
        )
        for spread in (0.001, 0.5)
    )
    actual = with_derivatives(on_kernel(function, [1]), point, directions, jnp.ones_like)
    # JAX's rule for a quotient squares the divisor, so only in float64 is it a reference.
    point, directions = jax.tree.map(np.float64, (point, directions))
    expected = with_derivatives(jax.vmap(function, (0, None)), point, directions, jnp.ones_like)
    for results in (actual, expected):
        results["reverse"] = [np.float64(slope) * sizes for slope in results["reverse"]]
    assert_close(actual, expected, 10 * TOLERANCE[dtype])


# What the rules declare for the sake of JAX 0.12, and for that of 0.10.
_NEW = [
    "call_hi_primitive",
    "eval_jaxpr",
    "log2",
    "one_minus_square",
    "polynomial",
    "erfc.accuracy",
    "scan.ft_in",
    "scan.ft_out",
    "gather.out_sharding",
    "reduce_max.out_sharding",
    "reduce_min.out_sharding",
]
_NEW += [f"scatter{how}.out_sharding" for how in ("", "-add", "-sub", "-mul", "-max", "-min")]
_OLD = ["closed_call", "scan.num_consts", "scan.num_carry"]
# Other values of these are refused, or are JAX's bookkeeping, which a caller cannot choose.
_FIXED = {"scatter.update_jaxpr", "custom_linear_solve.const_lengths", "custom_vjp_call.num_consts"}


def test_every_rule_and_every_parameter_is_drawn(monkeypatch):
    """The first two rounds reach all that the rules declare, with two values if they matter."""
    drawn, equation = collections.defaultdict(dict), translate._Translator.equation

    def recording(self, eqn, args):
        drawn[eqn.primitive.name] |= {}
        for name, value in eqn.params.items():
            opaque = name == "bwd" or callable(value) or ("jaxpr" in name and value is not None)
            drawn[f"{eqn.primitive.name}.{name}"][id(value) if opaque else str(value)] = value
        return equation(self, eqn, args)

    monkeypatch.setattr(translate._Translator, "equation", recording)
    programs = [(steps(seed), seed) for seed in range(2 * PROGRAMS)]
    for names, seed in programs + [(list(draws.RESTRICTED), seed) for seed in (0, PROGRAMS)]:
        floats, shared, integers = inputs(seed, precision(seed), 1)
        function = draws.program(names, seed // PROGRAMS)
        Program.of(jax.make_jaxpr(function)(floats[0], shared, integers[0]), 1e6).graph()
    absent = _NEW if jax.__version_info__ < (0, 12) else []
    absent = absent + (_OLD if jax.__version_info__ >= (0, 11) else [])
    undrawn, unvaried = [], []
    for name, rule in translate.RULES.items():
        keys = [] if name in absent else [name, *(f"{name}.{p}" for p in rule.parameters)]
        undrawn += [key for key in keys if key not in drawn and key not in absent]
        handled = {f"{name}.{p}" for p in rule.parameters - rule.ignored} - _FIXED
        unvaried += [key for key in handled if len(drawn.get(key, ())) == 1]
    assert not undrawn + unvaried, f"Never drawn: {undrawn}. Drawn with one value: {unvaried}."

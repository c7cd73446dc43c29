"""Random small programs, and their derivatives, against JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel
from jax import lax
from jax.scipy import special

from cumulax._math.solve.loop import loop
from cumulax._runtime.kernel import reverse

pytestmark = pytest.mark.quick

GRID = np.linspace(-3, 3, 50)
MATRIX = np.array([[1.0, 0.0, -0.5], [0.0, 2.0, 0.0], [0.3, 0.0, 0.0]])


def place(x):
    return (jnp.abs(x[0]) * 7).astype(int) % 3


def definite(a, b):
    return jnp.outer(a, a) + jnp.diag(1 + b**2)


def there_and_back(a, b):
    rows = lax.scan(lambda x, t: (jnp.sin(x + t * b),) * 2, a, jnp.arange(40) / 40)[1]
    return lax.scan(lambda x, row: (0.5 * x * row + row, None), b, rows, reverse=True)[0]


def with_rejections(a, b):
    def body(keep, state):
        x, count = state
        kept = keep & (count % 3 != 1)
        trial = jnp.cos(x) * b / 3 + x * jnp.sqrt(jnp.where(keep & ~kept, -1 - a**2, 0.9))
        return count < 30 * place(a) + 4, kept, (jnp.where(kept, trial, x), count + 1)

    return loop(body, a[1] > -0.5, (a, 0))[0]


@jax.custom_jvp
def steeper(x):
    return jnp.sin(x)


steeper.defjvp(lambda x, t: (steeper(x[0]), 2 * jnp.cos(x[0]) * t[0]))

# Each takes two vectors of three to a third.
STEPS = [
    lambda a, b: a * b - 2 * a / (1 + b**2),
    lambda a, b: jnp.exp(-(a**2)) + jnp.log1p(b**2) * jnp.arctan2(a, b),
    lambda a, b: special.erf(a) + special.gammaln(1 + b**2) + jnp.arcsinh(a) * jnp.tanh(b),
    lambda a, b: (1 + a**2) ** jnp.cos(b) + lax.rsqrt(1 + b**2) + special.ndtr(a),
    lambda a, b: jnp.where(a > b, jnp.abs(a), jnp.clip(b, -0.5, 0.7)) + jnp.floor(a) + b % 0.7,
    lambda a, b: jax.nn.softplus(MATRIX @ a) + jax.nn.relu(b) * jax.nn.softmax(a) + steeper(b),
    lambda a, b: jnp.interp(a, GRID, np.sin(GRID)) + jnp.interp(b, GRID[::20], a),
    lambda a, b: a.at[place(b)].add(b[place(a)]) + jnp.roll(b, 1)[np.array([2, 0, 0])],
    lambda a, b: jnp.r_[a, b, a * b].at[::4].set(b)[place(a) + jnp.arange(3) * 3],
    lambda a, b: lax.dynamic_update_slice(a, b[:2], (place(b),)) + jnp.pad(a[1:], (1, 0)),
    lambda a, b: jnp.cumsum(a) * b.max() + jnp.prod(b) + jnp.sort(a)[::-1] + b[a.argmin()],
    lambda a, b: jnp.einsum("ij,jk,k->i", jnp.outer(a, b), MATRIX, b) + jnp.cross(a, b),
    lambda a, b: jnp.linalg.solve(definite(a, b)[::-1], b) + jnp.linalg.det(definite(b, a)) / 9,
    lambda a, b: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(definite(a, b)), True), a),
    lambda a, b: lax.cond(a[0] > 0, lambda: jnp.sin(a * b), lambda: b**3),
    lambda a, b: lax.switch(place(a), [jnp.sin, jnp.negative, lambda x: x * a], b),
    lambda a, b: lax.fori_loop(0, 20, lambda k, x: jnp.sin(x) + b / (k + 1), a),
    lambda a, b: lax.map(lambda x: x * lax.stop_gradient(x) + a[0], jnp.tile(b, 5))[4:7],
    there_and_back,
    with_rejections,
]


def random_program(seed):
    """Seeds in a row go through all the steps, and nest some of them in loops."""
    rng = np.random.default_rng(seed)
    chosen = [(2 * seed) % len(STEPS), (2 * seed + 1) % len(STEPS), rng.integers(len(STEPS))]
    sources = [rng.choice(2 + turn, 2, replace=False) for turn in range(3)]

    def once(own, shared):
        found = [own, shared]
        for step, (first, second) in zip(chosen, sources, strict=True):
            found.append(2 * jnp.tanh(STEPS[step](found[first], found[second]) / 2))
        return sum(found[2:]) / 2

    if seed % 3:
        return once
    return lambda own, shared: lax.scan(lambda x, _: (once(x, shared), x), own, length=13)[1][-3:]


def both(function):
    return on_kernel(function, shared=[1]), jax.vmap(function, (0, None))


def assert_same(found, wanted):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-10 * np.abs(other).max())


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_with_both_derivatives(seed):
    rng = np.random.default_rng(seed)
    point, direction = (
        (rng.normal(size=([1, 7, 70][seed % 4 % 3], 3)), rng.normal(size=3)) for _ in "12"
    )

    point, direction = jax.tree.map(jnp.asarray, (point, direction))

    def derivatives(function):
        value, pull = jax.vjp(function, *point)
        return value, pull(jnp.cos(value)), jax.jvp(function, point, direction)[1]

    assert_same(*(jax.jit(derivatives, static_argnums=0)(f) for f in both(random_program(seed))))


def test_second_derivatives_in_every_mode():
    own, shared = np.random.default_rng(0).normal(size=(5, 3)), np.array([0.3, -0.8, 0.5])
    ours, theirs = (
        lambda shared, f=f: jnp.sin(f(own * shared[0], shared)).sum()
        for f in both(lambda a, b: with_rejections(there_and_back(a, steeper(b)), b))
    )
    wanted = jax.jit(jax.jacfwd(jax.jacfwd(theirs)))(shared)
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert_same(jax.jit(outer(inner(ours)))(shared), wanted)


def test_a_long_series_with_checkpoints(monkeypatch):
    monkeypatch.setattr(reverse, "LONGEST", 5)
    values = np.random.default_rng(0).normal(size=(6, 300))

    def series(values, rate):
        return lax.scan(lambda x, y: (jnp.sin(rate * x + y),) * 2, rate, values)[1]

    gradients = (jax.grad(lambda *a, f=f: (f(*a) ** 3).sum(), (0, 1)) for f in both(series))
    assert_same(*(jax.jit(gradient)(values, 0.9) for gradient in gradients))


def test_paths_that_share_most_of_their_work():
    def series(values, rate):
        def row(state, y):
            common, own = state
            common = lax.while_loop(lambda c: c < 9, lambda c: c + jnp.exp(jnp.sin(c)), common) / 9
            own = lax.cond(common > 1.1, lambda: own * common + y, lambda: y - own)
            own = lax.while_loop(lambda x: x * x > 2, lambda x: x / 2, own)
            return (jnp.tan(jnp.log(common)) + rate, own), own

        return lax.scan(row, (rate, 0.0), values)

    values = np.random.default_rng(0).normal(size=(203, 50))
    assert_same(*(jax.jit(f)(values, 0.9) for f in both(series)))


def test_a_written_zero_does_not_hide_a_nan():
    found = on_kernel(lambda x: 0 * jnp.log(x) + 1)(np.array([2.0, -2.0]))
    np.testing.assert_array_equal(found, [1.0, np.nan])

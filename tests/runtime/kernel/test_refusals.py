"""What the kernel does not understand runs on XLA, with the reason, and no error is lost."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import on_kernel

import cumulax as cx
from cumulax._runtime.kernel import call, cpu, ffi, health, program, translate
from cumulax._runtime.kernel.declaring import FLOATS, INTEGERS, Rule

DATA = cx.Samples(np.arange(1.0, 6), np.full((5, 1), 0.5))


def run(backend="auto", rate=1.0):
    """Each call has new functions, so it is compiled anew."""
    functions = lambda t, x, a: -rate * jnp.sin(x), lambda t, x, a: jnp.eye(1), lambda t, x, a: x
    return cx.filter(cx.Model(*functions, 0.5, [0.3]), DATA, cx.Tracking(1), backend=backend)


@functools.cache
def on_xla():
    return run("xla").mean


def assert_falls_to_xla(reason):
    post = run()
    assert post.backend == "xla" and reason in post.backend_reason
    np.testing.assert_array_equal(post.mean, on_xla())
    with pytest.raises(ValueError, match=reason):
        run("kernel")


def broken(*args, **options):
    raise KeyError("a surprise")


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (Rule(broken, FLOATS), "`sin` does not handle the parameter `accuracy`"),
        (Rule(broken, FLOATS, accuracy=lambda _: False), "this value of `accuracy`"),
        (Rule(broken, INTEGERS, "accuracy"), "`sin` does not handle the type float64"),
        (Rule(broken, FLOATS, "accuracy"), "KeyError: 'a surprise'"),
    ],
    ids=["parameter", "value", "type", "error"],
)
def test_a_rule_that_does_not_suit_its_primitive(rule, reason, monkeypatch):
    assert health.fault() is None
    monkeypatch.setitem(translate.RULES, "sin", rule)
    assert_falls_to_xla(reason)


def test_an_error_after_translating(monkeypatch):
    assert health.fault() is None
    monkeypatch.setattr(call, "prepare", broken)
    assert_falls_to_xla("KeyError: 'a surprise'")


def test_an_error_in_a_derivative(monkeypatch, caplog):
    def slope(backend):
        return jax.jit(jax.grad(lambda rate: run(backend, rate).log_likelihood))(1.0)

    monkeypatch.setattr(program, "reverse", functools.wraps(program.reverse)(lambda *_: broken()))
    with caplog.at_level("INFO", "cumulax"):
        assert slope("auto") == pytest.approx(float(slope("xla")), 1e-9)
    assert "runs on XLA" in caplog.text and "a surprise" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("XLA_FFI_API_MINOR ", "XLA_FFI_API_MINOR 9", "version 0.9"),
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1", "version 1."),
        ("XLA_FFI_Args args;", "int64_t more; XLA_FFI_Args args;", "layout of `XLA_FFI_CallFrame`"),
    ],
    ids=["minor", "major", "layout"],
)
def test_an_interface_that_was_not_verified(old, new, reason, monkeypatch):
    header = ffi._header().replace(old, new)
    monkeypatch.setattr(ffi, "_header", lambda: header)
    monkeypatch.setattr(health, "fault", health.fault.__wrapped__)
    assert_falls_to_xla(reason)


def test_an_error_in_a_running_kernel_reaches_the_caller(monkeypatch):
    function = on_kernel(jnp.sin)
    monkeypatch.setattr(cpu._Target, "work", broken)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="KeyError: 'a surprise'"):
        function(np.ones(100)).block_until_ready()
    monkeypatch.undo()
    np.testing.assert_allclose(function(np.ones(100)), np.sin(1), rtol=1e-15)

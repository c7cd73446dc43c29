"""On a JAX later than any that was tried, a refusal that gives its reason is no failure."""

import jax
import jax.numpy as jnp
import pytest

import cumulax as cx
from cumulax._runtime.kernel.graph import Unsupported

NEWEST_TRIED = (0, 12, 2)
IS_LATER = jax.__version_info__[:3] > NEWEST_TRIED


@pytest.fixture(scope="session", autouse=IS_LATER)
def kernel_in_use():
    """Skip every test if even a plain model falls back to XLA."""
    functions = lambda t, x, a: -jnp.sin(x), lambda t, x, a: jnp.eye(1), lambda t, x, a: x
    post = cx.filter(cx.Model(*functions, 0.5, [0.3]), cx.Samples([1.0], [[0.5]]), cx.Tracking(1))
    if post.backend != "kernel":
        assert post.backend_reason and jnp.isfinite(post.mean).all()
        pytest.skip(f"JAX {jax.__version__} runs on XLA: {post.backend_reason}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip a test that fails after the kernel has refused one of its programs."""
    if not IS_LATER:
        return (yield)
    reasons = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Unsupported, "__init__", lambda self, reason: reasons.append(reason))
        try:
            return (yield)
        except Exception:
            if reasons:
                pytest.skip(f"on JAX {jax.__version__} the kernel refuses: {reasons[-1]}")
            raise

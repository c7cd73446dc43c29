import jax
import pytest

from cumulax._runtime.kernel import program


@pytest.fixture
def with_loops(monkeypatch, caplog):
    """Even a small model gets the kernel's loops, and no other test finds that program."""
    monkeypatch.setattr(program, "FEW", (3,))
    jax.clear_caches()
    with caplog.at_level("INFO", "cumulax"):
        yield
    jax.clear_caches()
    assert any("with loops" in record.getMessage() for record in caplog.get_records("call"))

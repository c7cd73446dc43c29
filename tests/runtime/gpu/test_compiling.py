"""Programs compiled for GPUs that are only described. `benchmarks/gpu.py` compiles many more."""

import described
import jax
import numpy as np
import pytest
from example_models import paper, swing

import cumulax as cx

pytestmark = pytest.mark.skipif(not described.is_possible(), reason="needs `described-gpu`")

LOGS = paper(cx.Log()), cx.Increments, cx.Tracking(3)


def task(name, case, backend, rows=100, devices=None):
    model, kind, method = case
    ts = 0.01 * np.arange(1, rows + 1)
    return described.task(name, model, ts, kind, method, backend, devices)


@pytest.mark.parametrize("device", ["H100", "T4"])
@pytest.mark.parametrize("name", ["filter", "smooth", "gradient"])
def test_the_kernel_is_a_few_launches_that_assemble(name, device):
    lowered = described.lowered(
        device, *task(name, (swing(), cx.Samples, cx.Tracking(2)), "kernel")
    )
    assert described.launches(lowered.compile().as_text(), 100).total < 100
    kernels = described.assembled(lowered.as_text(), device)
    assert kernels and all(0 < kernel.registers <= 255 for kernel in kernels)


def test_a_kernel_with_loops_assembles(with_loops):
    case = swing(), cx.Samples, cx.Tracking(2)
    lowered = described.lowered("H100", *task("gradient", case, "kernel"))
    kernels = described.assembled(lowered.as_text(), "H100")
    assert kernels and all(0 < kernel.registers <= 255 for kernel in kernels)


def test_the_launches_do_not_grow_with_the_rows():
    model, kind, method = LOGS
    options = {"cumulants": 1, "log_likelihood": False, "throw": False, "backend": "kernel"}

    def count(rows):
        # The times are arguments, since JAX 0.12 compiles short constants in, and not long ones.
        data = kind(0.01 * np.arange(1, rows + 1), np.zeros((1000, rows - 1, 1)))
        lowered = described.lowered(
            "H100", lambda data: cx.filter(model, data, method, **options).mean, data
        )
        return described.launches(lowered.compile().as_text(), rows).total

    assert count(100) == count(1000) <= 5


def test_auto_is_xla_with_all_paths_at_once():
    lowered = described.lowered("H100", *task("filter", LOGS, "auto"))
    assert "cumulax_" not in lowered.as_text()
    found = described.launches(lowered.compile().as_text(), 100)
    assert 0 < found.step <= 38 and found.row <= 51 and found.total < 101 * found.row


def test_each_of_several_devices_launches_its_share():
    devices = described.devices("H100", 2)
    function, *args = task("filter", LOGS, "kernel", devices=list(devices))
    mesh = jax.sharding.Mesh(np.array(devices), ("paths",))
    whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole) for x in args]
    text = jax.jit(function).lower(*shapes).compile().as_text()
    (launch,) = [line for line in text.splitlines() if "xla.gpu.ptx" in line]
    assert "f64[500,100,1]" in launch

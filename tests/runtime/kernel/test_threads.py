"""Filtering from many threads, in fresh processes. `CUMULAX_PROCESSES` sets how many."""

import os
import subprocess
import sys
import threading

import pytest

from cumulax._runtime.kernel import threads

_SETUP = """
import gc, threading
import jax.numpy as jnp, numpy as np, cumulax as cx

def run(paths=3, backend="auto"):
    functions = lambda t, x, a: -jnp.sin(x), lambda t, x, a: jnp.eye(1), lambda t, x, a: x
    data = cx.Samples(np.arange(1.0, 21), np.full((paths, 20, 1), 0.5))
    post = cx.filter(cx.Model(*functions, 0.5, [0.3]), data, cx.Tracking(1), backend=backend)
    return f"{post.backend} {post.mean[-1, -1, 0]:.4f}"
"""
_AT_ONCE = """
barrier, results = threading.Barrier(8), []
def work():
    barrier.wait()
    results.append(run())
workers = [threading.Thread(target=work) for _ in range(8)]
for worker in workers:
    worker.start()
for worker in workers:
    worker.join()
assert gc.isenabled()
print(*results, run(backend="xla"), sep="\\n")
"""
_AFTER_THE_MAIN_THREAD = """
def work():
    threading.main_thread().join()
    print(run(3000), run(3000, "xla"), sep="\\n")
threading.Thread(target=work).start()
"""


def assert_kernel_then_xla(script, count):
    """The script prints `count` results of the kernel's, and then the same one of XLA's."""
    command = [sys.executable, "-c", _SETUP + script]
    process = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    assert process.returncode == 0 and "Traceback" not in process.stderr, process.stderr
    *results, (backend, expected) = map(str.split, process.stdout.splitlines())
    assert backend == "xla" and results == [["kernel", expected]] * count


@pytest.mark.parametrize("process", range(int(os.environ.get("CUMULAX_PROCESSES", 2))))
def test_eight_threads_build_and_filter_the_same_model(process):
    assert_kernel_then_xla(_AT_ONCE, 8)


def test_a_thread_filters_after_the_main_thread_has_ended():
    assert_kernel_then_xla(_AFTER_THE_MAIN_THREAD, 1)


def test_the_pool_keeps_the_order_and_raises_what_a_thread_raised():
    both = threading.Barrier(2, timeout=60)

    def inverse(number):
        both.wait()
        return 1 / number

    results = threads.mapped(inverse, [1, 2, 4, 0], 2)
    assert [next(results) for _ in range(3)] == [1, 0.5, 0.25]
    with pytest.raises(ZeroDivisionError):
        next(results)

import gc
import importlib.util
import itertools
import os
import pkgutil
import sys
from pathlib import Path

import jax
import jaxlib
import jaxtyping
import matplotlib
import pytest

# The tests' problems are tiny, so nearly all their time is tracing and compiling. These settings
# save a third of it. The notebooks run as users do, with XLA's optimiser on.
_QUICK = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jaxlib.__version__.startswith("0.10."):  # XLA aborts on a flag that it has dropped.
    _QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin.
gc.set_threshold(200_000, 50, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
matplotlib.use("Agg")

# Shapes are checked at run time. The kernel's compiler has none, and makes millions of calls.
_PACKAGE = Path(importlib.util.find_spec("cumulax").origin).parent
_MODULES = pkgutil.iter_modules([_PACKAGE]), pkgutil.iter_modules([_PACKAGE / "_runtime"])
_CHECKED = [f"cumulax.{module.name}" for module in _MODULES[0] if module.name != "_runtime"]
_CHECKED += [f"cumulax._runtime.{module.name}" for module in _MODULES[1] if module.name != "kernel"]
if sys.version_info < (3, 15):  # jaxtyping's hook fails there.
    jaxtyping.install_import_hook(_CHECKED, "beartype.beartype")


_FINISHED = itertools.count(1)


@pytest.fixture(autouse=True)
def _bounded_memory():
    """JAX keeps every program that it compiles, and the whole suite's would fill 24 GB."""
    yield
    if next(_FINISHED) % 100 == 0:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def shared():
    """The folder of reference values and real data beside the checkout, where there is one."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no reference folder beside the checkout")
    return folder

"""The command line.

Reading needs no JAX: `config` turns a TOML file into plain settings, and `dataset` turns a data
file into NumPy arrays. `build` makes library objects of both, and `commands` runs them.
"""

import os

# Arrow's own allocator reserves a gigabyte of addresses as it loads, which `ulimit -v` counts.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")

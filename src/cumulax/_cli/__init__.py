"""The command line: one module for each command, and what they share."""

import os

# Arrow's own allocator reserves a gigabyte of addresses as it loads, which `ulimit -v` counts.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")

"""The command line.

Reading needs no JAX: `config` turns a TOML file into plain settings, and `dataset` turns a data
file into NumPy arrays. `build` makes library objects of both, and `commands` runs them.
"""

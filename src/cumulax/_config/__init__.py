"""Configs: a TOML file as checked settings, and the library's objects built from those."""

"""The command line, configs and files."""

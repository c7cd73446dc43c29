"""Checks of a finished run, which warn when its result should not be trusted."""

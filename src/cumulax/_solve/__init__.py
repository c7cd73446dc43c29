"""Stepping a Diffrax solver over one interval of the data."""

"""Cumulant closure of the filtering equations at any order, derived symbolically without JAX."""

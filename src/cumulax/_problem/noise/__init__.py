"""Noise laws: how a value scatters round h. They know nothing of the methods."""

"""Particles that are guided by all the data, whose likelihood is unbiased whatever the guide.

A series is a chain of `moves`, x′ = F(x, z) with z standard normal, laid out by a `schedule`. The
`guide` is a Gaussian for each z given x, around the most likely path. The `sampler` draws from it,
and with no guide it is the bootstrap filter. Nothing here uses an expansion.
"""

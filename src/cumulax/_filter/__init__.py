"""One driver for every method, and the posterior that it returns."""

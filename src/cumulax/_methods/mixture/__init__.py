"""A Gaussian-sum filter: narrow components of the posterior, each followed by `Tracking`."""

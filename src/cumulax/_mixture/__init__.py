"""A mixture of expansions: narrow slices of the posterior, each followed by `Tracking`."""

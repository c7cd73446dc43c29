"""Maximum likelihood: one compiled gradient, and a search that runs on the host."""

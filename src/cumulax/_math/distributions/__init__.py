"""The distribution of the state at one time."""

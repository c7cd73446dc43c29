"""The state at each time, given all the data."""

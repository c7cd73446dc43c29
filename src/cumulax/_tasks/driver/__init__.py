"""One driver, which runs any method over the rows of any data."""

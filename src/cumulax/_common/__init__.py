"""What every layer uses: arrays, errors, calls of the user's functions, files and text."""

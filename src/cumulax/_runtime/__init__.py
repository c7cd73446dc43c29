"""Where and how a function of one path runs: batches, devices, memory and the backend."""

"""The parts of the particle filter, the grid filter and the simulator."""

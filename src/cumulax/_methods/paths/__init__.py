"""Drawing paths of the state equation, for the simulator and the particles."""

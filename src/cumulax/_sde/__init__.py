"""The state equation itself, for the simulator, the particles and the grid."""

"""ODE solvers for one interval of the data, and the differentiable loops that they run in."""

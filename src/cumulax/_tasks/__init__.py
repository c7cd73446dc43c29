"""What is built on the filter: smoothing, forecasts, simulation, fields and equations."""

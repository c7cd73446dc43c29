"""What is built on the filter: fitting, smoothing, forecasts and simulation."""

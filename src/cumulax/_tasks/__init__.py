"""What users call: filter, smooth, forecast, simulate and fit."""

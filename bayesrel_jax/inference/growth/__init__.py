"""The power law process's bounds, tests and forecasts."""

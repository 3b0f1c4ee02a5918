"""Reduced equations, closures and forecasts."""

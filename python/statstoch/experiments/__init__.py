"""Presets, configurations, test suites, benchmarks and figures."""

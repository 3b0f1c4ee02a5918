"""The recipes of the shipped models: configurations, presets and the runs that they are trained on."""

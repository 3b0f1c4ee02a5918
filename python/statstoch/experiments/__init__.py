"""Making models: configurations and presets, the runs that they are trained on, and `learn`."""

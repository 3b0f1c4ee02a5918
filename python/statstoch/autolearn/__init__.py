"""`learn`: it chooses the runs and the settings from the system itself, then tests the model and reports."""

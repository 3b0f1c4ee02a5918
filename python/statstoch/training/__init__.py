"""Training data, the information loss and the training loop."""

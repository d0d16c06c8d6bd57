"""Tables to a Dataset of experiments."""

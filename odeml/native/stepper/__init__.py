"""A Radau IIA stepper and a model's kernels, as machine code that needs no compiler to be installed."""

"""The public functions: `fitting` for one fit, `simulating`, and `studies` of many fits."""

"""What can be learnt from a fit, or from many: predictions, comparisons, identifiability, observability, basins."""

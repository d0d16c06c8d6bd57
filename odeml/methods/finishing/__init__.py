"""From the search's best fit to a method's result.

A solution goes through `pipeline.py`, whatever the method. A soft fit is the penalty method's own kind of result, and
for the methods with exact equations it is a start, in `from_soft_fits.py`.
"""

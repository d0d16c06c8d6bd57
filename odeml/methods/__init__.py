"""One file for each value of the option `method`, which pairs an estimator with the search.

To add a method, write its file here and name it in `odeml/method_table.py`. `dispatch.py` runs whichever is asked for;
`automatic.py`, `exact.py` and `segments.py` are helpers.
"""

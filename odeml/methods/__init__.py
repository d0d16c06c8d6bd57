"""The methods, each of which pairs an estimator with the search. `dispatch.py` runs the one that is asked for.

To add a method, write its file here and name it in `odeml/options/method_table.py`.
"""

"""The methods, each of which pairs an estimator with the search. `dispatch.py` runs the one that is asked for.

`finishing/` takes the search's best fit to the method's own result. To add a method, write its file here and name it in
`odeml/options/method_table.py`.
"""

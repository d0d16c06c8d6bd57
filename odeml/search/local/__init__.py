"""The local solvers, each of which takes a start to the minimum below it: `shots.py`, `soft.py` and `nodes.py`."""

"""The search for the global fit. Read it in this order:

- `facts.py`: the few facts about a task that the search goes by.
- `plan.py`: the table of steps that those facts lead to. `odeml check MODEL DATA` prints it.
- `loop.py`: the one loop. A strategy proposes a start, a local solver improves it, and the pool ranks the fit.
- `pool.py`: the minima found, and which of them is the answer.
- `stopping.py`: when the search is sure.

`strategies/` has the ways to propose a start, and `local/` the three local solvers. Each keeps its thresholds in a
frozen `Tuning` at the top of its file. `apart.py` runs the loop once for each experiment, if they share nothing.
"""

"""The search for the global fit.

`strategies/` proposes starts, `continuation.py` follows each to a minimum, `pool.py` ranks the minima and says when
to stop, and `driver.py` runs them in turn. Every threshold is in `tuning.py`.
"""

"""The walk through whole experiments: their inputs, doses, events, switches and algebraic states.

`records` is what Python shares with it. The rest is for Numba: `entry` takes the jobs, `tour` goes through the legs of
a fit, and `route` along one of them. `schedule` plans the actions at known times, `signals` follows the inputs,
`breaks` carries the states across a change, `algebraic` solves for those without a derivative, and `journal` writes
down what happened. `exact` solves linear equations between two breaks; for others the walk calls the implicit stepper.
"""

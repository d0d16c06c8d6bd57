"""One run of the native stepper through an experiment, with its events, steady states and algebraic equations."""

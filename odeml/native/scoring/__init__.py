"""The likelihood of sampled states, with its gradient and Fisher's curvature. `score` is for Numba."""

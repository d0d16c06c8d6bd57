"""Voss, Timmer and Kurths (2004): multiple shooting and the unscented Kalman filter.

Lorenz from halved parameters by the initial value approach, by multiple shooting and by the filter (Figs. 6 and 8), and
the tracked drive of a FitzHugh-Nagumo neuron (Fig. 9). Reduced: the Lorenz series has 200 samples; full: 400.
"""

import numpy as np
from common import Session, beside_the_truth, model_text

import odeml

session = Session(__doc__, "2004")

lorenz = odeml.parse(model_text("lorenz63") + "guess y = x\nguess z = x\n")
data, truth = odeml.simulate(lorenz, until=session.size(3.98, 7.98)), dict(lorenz.simulation["set"])
halved = {name: value / 2 for name, value in truth.items()}
for name, options in {
    "initial_value": {"method": "shooting", "nodes": 1, "max_iterations": 40},
    "multiple_shooting": {"method": "shooting"},
    "ukf": {"method": "ukf"},
}.items():
    result = odeml.fit(lorenz, data, start="data", set=halved, **options)
    session.show(name, f"Lorenz, {name}: RSS {result.rss:.6g}", beside_the_truth(result, truth), result.plot())

neuron = model_text("fitzhugh_nagumo")
driven = neuron.replace("param z in [-2, 0.5] drift 0.04", "let z = -0.4 - sin(pi * t / 160)").replace(
    "set z = -0.8", ""
)
data = odeml.simulate(odeml.parse(driven))
for method in "ukf", "penalty":
    result = odeml.fit(odeml.parse(neuron), data, method=method)
    drive, figure = -0.4 - np.sin(np.pi * result.states.index / 160), result.plot()
    next(axes for axes in figure.axes if axes.get_ylabel().startswith("z")).plot(
        result.states.index, drive, "k--", lw=1
    )
    session.show(
        f"drive_{method}",
        f"FitzHugh-Nagumo, {method}: correlation {np.corrcoef(result.states['z'], drive)[0, 1]:.3f}",
        None,
        figure,
    )

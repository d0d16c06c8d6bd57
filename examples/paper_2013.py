"""Schumann-Bischoff, Luther and Parlitz (2013): many states, and an unknown delay.

Lorenz-96 with every second state measured (Fig. 1), and Mackey-Glass with the cost against its delay (Figs. 3 and 4).
Reduced: 20 states. Full: 80.
"""

from common import Session, beside_the_truth, model_text

import odeml

session = Session(__doc__, "2013")

model, size = odeml.parse(model_text("lorenz96")), {"D": session.size(20, 80)}
result = odeml.fit(model, odeml.simulate(model, set=size), set=size, solver="lm", start="data")
session.show(
    "lorenz96", f"Lorenz-96 with {size['D']} states", beside_the_truth(result, model.simulation["set"]), result.plot()
)

model = odeml.parse(model_text("mackey_glass"))
result = odeml.fit(model, odeml.simulate(model), jobs=session.jobs)
session.show("mackey_glass", "Mackey-Glass", beside_the_truth(result, model.simulation["set"]), result.plot())
session.show("delay", "Its cost against the delay", None, result.plot("delay"))

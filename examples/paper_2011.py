"""Schumann-Bischoff and Parlitz (2011): the penalty cost, and what its shape says.

The three twin experiments (Figs. 2 to 4), the cost over p1 and p4 (Fig. 6), alpha from segments (Fig. 7) and the
consistency R against a detuned p1 (Fig. 8). Reduced: from Fig. 6 on, series a third as long, and a landscape of
11 by 11 points. Full: the paper's lengths, and 41 by 41.
"""

import pandas as pd
from common import Session, beside_the_truth, model_text

import odeml

session = Session(__doc__, "2011")

for name in "colpitts", "hindmarsh_rose", "rossler9":
    model = odeml.parse(model_text(name))
    result = odeml.fit(model, odeml.simulate(model), solver="lm")
    session.show(name, name, beside_the_truth(result, model.simulation["set"]), result.plot())

model = odeml.parse(model_text("colpitts_y1"))
truth, clean = dict(model.simulation["set"]), odeml.simulate(model, until=session.size(35, 100))
paper = {"alpha": [0.9, 0.5], "solver": "lm", "start": "data"}
for fixed in [], ["p1", "p4"]:
    result = odeml.fit(model, clean, set=truth, fix={name: truth[name] for name in fixed}, start="data")
    session.show("hessian", f"The Hessian, with {' and '.join(fixed) or 'nothing'} fixed", odeml.diagnose(result).table)

# On the data's own grid, the error of the differences would merge the two minima.
result = odeml.fit(model, clean, set=truth, fix={"p2": 0.08, "p3": 0.7}, dt=0.02, **paper)
landscape = odeml.landscape(
    result, ranges={"p1": (2, 10), "p4": (2, 10)}, points=session.size(11, 41), jobs=session.jobs
)
session.show("landscape", "The minima over p1 and p4", landscape.tables["minima"], landscape.plot())

noisy = odeml.simulate(model, until=session.size(75, 225), snr=20)
result = odeml.fit(
    model,
    noisy,
    alpha="segments",
    segments=session.size(5, 15),
    model_weight=[1, 1000, 1000],
    fix={"p4": 6.3},
    solver="lm",
)
session.show("alpha", f"The segments agree best at alpha = {result.settings['alpha'][0]:g}", None, result.plot("alpha"))

columns = {}
for label, held in ("p2, p3 and p4 free", {}), ("p2 = 0.08 and p4 = 6.3", {"p2": 0.08, "p4": 6.3}):
    fits = {
        p1: odeml.fit(model, clean, set=truth, fix={"p1": p1, **held}, **paper | {"alpha": [0.9, 0.5, 0.1]})
        for p1 in range(2, 10)
    }
    columns[label] = {p1: odeml.diagnose(fit).tables["consistency"]["R"]["all equations"] for p1, fit in fits.items()}
table = pd.DataFrame(columns).rename_axis("p1")
session.show("consistency", "R against p1", table, table.plot(marker="o", ylabel="mean R").figure)

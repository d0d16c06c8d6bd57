"""Schumann-Bischoff et al. (2015): observability and the basin of the true solution, for Lorenz-96 with 9 states.

The uncertainties against the delay (Fig. 1), and success rates for three ways of guessing (Tables I to III).
Reduced: 100 points; 3 sets of observables, 3 trajectories and 3 guesses. Full: 2,000 points; the paper's 15 sets,
18 trajectories and 500 guesses, which take hundreds of core-hours. An interrupted run resumes.
"""

from common import Session, model_text

import odeml

session = Session(__doc__, "2015")
model = odeml.parse(model_text("lorenz96_9"))


def sets(*indices: str) -> list[list[str]]:
    return [[f"x[{i}]" for i in digits] for digits in indices]


delays = [0.02, 0.03, 0.05, 0.08, 0.11, 0.16, 0.21, 0.27, 0.35, 0.5, 0.7]
analysis = odeml.observability(
    model, observe=sets("1", "136"), delays=delays, points=session.size(100, 2000), until=session.size(100, 2000)
)
session.show("observability", "The median nu", analysis.tables["median_nu"][["x[1]", "x[5]", "p"]], analysis.plot())

every = "1", "12", "13", "14", "15", "123", "124", "125", "126", "134", "135", "136", "137", "145", "147"
rates = odeml.basin(
    model,
    observe=sets(*session.size(("124", "14", "1"), every)),
    ways=["box", "solution", "tube"],
    trajectories=session.size(3, 18),
    guesses=session.size(3, 500),
    limits={"states": 1e-2, "parameters": 0.01 / 8.17, "data": 0.045, "prediction": 0.5},
    solver="lm",
    max_iterations=session.size(60, 500),
    jobs=session.jobs,
    output=session.folder,
)
session.show("basin", "Success rates", rates)

"""Bezruchko, Smirnov and Sysoev (2006): convergence diagrams of Bock's algorithm and of the modified one (Fig. 1).

Reduced: starts 0.375 apart, out to a radius of 1.5. Full: 0.1 apart, out to 2.
"""

from common import Session, model_text

import odeml

session = Session(__doc__, "2006")
model = odeml.parse(model_text("lorenz_2006"))
plane = {
    "diagram": "c2,c3",
    "radius": session.size(1.5, 2.0),
    "points": session.size(9, 41),
    "limits": {"parameters": 0.2},
}

for noise, level in ("clean", {"noise": 0}), ("noisy", {"snr": 14}):
    for name, segments, nodes in ("bock", 1, 30), ("modified", 2, 15):
        options = {
            "method": "shooting",
            "segments": segments,
            "nodes": nodes,
            "max_iterations": 60,
            "jobs": session.jobs,
        }
        diagram = odeml.basin(model, **plane, **level, **options, output=session.folder / f"{name}_{noise}")
        session.show(name, f"{name}, {noise}", diagram)

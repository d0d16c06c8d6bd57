"""The public data sets with known best fits. Their sources are credited in docs/methods.md."""

from dataclasses import dataclass, field

import odeml
from benchmarks.cases import PINENE, PINENE_RSS, THEOPHYLLINE, THEOPHYLLINE_RSS
from tests.support import shared


@dataclass
class Case:
    file: str
    text: str
    rss: float
    options: dict = field(default_factory=dict)

    def fit(self, **options):
        return odeml.fit(odeml.parse(self.text), shared(f"measured/{self.file}.csv"), **(self.options | options))


GAS_OIL = """
param p1, p2, p3 in [0, inf]
state y1, y2
y1' = -(p1 + p3) * y1^2
y2' = p1 * y1^2 - p2 * y2
y1(0) = 1
y2(0) = 0
observe y1
observe y2
"""
SATURATION = "param b1, b2\nstate y\ny' = b2 * (b1 - y)\ny(0) = 0\nobserve y"
LOGISTIC = "param b1, b2, b3\nstate y\ny' = b3 * y * (1 - y / b1)\ny(0) = b1 / (1 + exp(b2))\nobserve y"
LYNX_HARE = """
param a, c in [0, 3]
param b, d in [0, 0.2]
state H, L in [0, 300]
H' = (a - b * L) * H
L' = (d * H - c) * L
observe hare = H {0}
observe lynx = L {0}
"""
INFLUENZA = """
param beta in [0, 5]
param gamma in [0, 2]
state S, I in [0, 763]
S' = -beta * S * I / 763
I' = beta * S * I / 763 - gamma * I
S(0) = 762
I(0) = 1
observe in_bed = I
"""
TANKS = """
param k1, k3, k4 in [0.001, 1]
input u hold
state x1, x2 in [0, 100]
x1' = -k1 * sqrt(x1) + k4 * u
x2' = k1 * sqrt(x1) - k3 * sqrt(x2)
observe y = x2
"""
EACH, SUBJECTS = "per experiment", {"group": "subject"}

CASES = {
    "pinene": Case("cops_pinene", PINENE, PINENE_RSS),
    "gas oil": Case("cops_gasoil", GAS_OIL, 5.2366e-3),
    "misra1a 1": Case("nist_misra1a", SATURATION, 0.12455138894, {"set": {"b1": 500, "b2": 1e-4}}),
    "misra1a 2": Case("nist_misra1a", SATURATION, 0.12455138894, {"set": {"b1": 250, "b2": 5e-4}}),
    "boxbod 1": Case("nist_boxbod", SATURATION, 1168.0088766, {"set": {"b1": 1, "b2": 1}}),
    "boxbod 2": Case("nist_boxbod", SATURATION, 1168.0088766, {"set": {"b1": 100, "b2": 0.75}}),
    "rat42 1": Case("nist_rat42", LOGISTIC, 8.0565229338, {"set": {"b1": 100, "b2": 1, "b3": 0.1}}),
    "rat42 2": Case("nist_rat42", LOGISTIC, 8.0565229338, {"set": {"b1": 75, "b2": 2.5, "b3": 0.07}}),
    "lynx and hare": Case("lynx_hare", LYNX_HARE.format(""), 594.74456),
    "lynx and hare, log": Case("lynx_hare", "param sd\n" + LYNX_HARE.format("~ lognormal(sd)"), 2.0186612),
    "influenza": Case("flu_boarding_school", INFLUENZA, 4484.2854),
    "theophylline, each": Case("theophylline", THEOPHYLLINE.format(EACH, EACH), THEOPHYLLINE_RSS, SUBJECTS),
    "theophylline, ke shared": Case("theophylline", THEOPHYLLINE.format(EACH, ""), 54.129161, SUBJECTS),
    "theophylline, all shared": Case("theophylline", THEOPHYLLINE.format("", ""), 274.44913, SUBJECTS),
    "tanks": Case("cascaded_tanks_estimation", TANKS, 372.462),
}

# NIST's certified values and standard errors.
CERTIFIED = {
    "misra1a": {"b1": (238.94212918, 2.7070075), "b2": (5.5015643181e-4, 7.2668688e-6)},
    "boxbod": {"b1": (213.80940889, 12.354515), "b2": (0.54723748542, 0.10455993)},
    "rat42": {"b1": (72.462237576, 1.7340283), "b2": (2.6180768402, 0.088295218), "b3": (0.067359200066, 0.0034465663)},
}

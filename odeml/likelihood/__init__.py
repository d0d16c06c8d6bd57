"""The noise models, a file each.

To add one, write a `Distribution` as `normal.py` does, and list it here. The language, the costs, the filters and
`simulate` know distributions only through this table and that interface.
"""

from odeml.likelihood.distribution import Distribution
from odeml.likelihood.lognormal import Lognormal
from odeml.likelihood.normal import Normal

DISTRIBUTIONS: dict[str, Distribution] = {"normal": Normal(), "lognormal": Lognormal()}

"""The distributions of noises and priors, a file each.

To add one, write a `Noise` as `laplace.py` does, or for a prior alone a `Distribution`, and list it here. The language,
the costs, the verdict and `simulate` know distributions only through these tables and that interface.
"""

from odeml.likelihood.binomial import Binomial
from odeml.likelihood.distribution import Distribution, Noise
from odeml.likelihood.gamma import Exponential, Gamma
from odeml.likelihood.laplace import Laplace
from odeml.likelihood.lognormal import Lognormal
from odeml.likelihood.negbin import NegativeBinomial
from odeml.likelihood.normal import Normal
from odeml.likelihood.poisson import Poisson
from odeml.likelihood.student import Student

NORMAL = Normal()
NOISES: dict[str, Noise] = {
    noise.name: noise
    for noise in (NORMAL, Lognormal(), Laplace(), Student(), Poisson(), NegativeBinomial(), Binomial())
}
PRIORS: dict[str, Distribution] = {
    law.name: law for law in (*(noise for noise in NOISES.values() if not noise.is_count), Gamma(), Exponential())
}

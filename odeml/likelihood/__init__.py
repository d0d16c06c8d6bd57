"""The distributions of noises and priors, a file each.

To add one, write a `Noise` as `laplace.py` does, or for a prior alone a `Distribution`, and list it here. The language,
the costs, the verdict and `simulate` know distributions only through these tables and that interface.
"""

from odeml.likelihood.binomial import Binomial
from odeml.likelihood.distribution import Distribution, Noise
from odeml.likelihood.gamma import Exponential, Gamma
from odeml.likelihood.laplace import Laplace, Loglaplace
from odeml.likelihood.lognormal import Log10normal, Lognormal
from odeml.likelihood.negbin import NegativeBinomial
from odeml.likelihood.normal import Normal
from odeml.likelihood.poisson import Poisson
from odeml.likelihood.rayleigh import Rayleigh
from odeml.likelihood.student import Student
from odeml.likelihood.uniform import Loguniform, Uniform

NORMAL = Normal()
_CONTINUOUS = NORMAL, Lognormal(), Log10normal(), Laplace(), Loglaplace(), Student()
NOISES: dict[str, Noise] = {noise.name: noise for noise in (*_CONTINUOUS, Poisson(), NegativeBinomial(), Binomial())}
PRIORS: dict[str, Distribution] = {
    law.name: law for law in (*_CONTINUOUS, Gamma(), Exponential(), Rayleigh(), Uniform(), Loguniform())
}


def normal_like(noise: Noise) -> Noise:
    """Give the normal noise whose residuals are on the same scale."""
    return noise if isinstance(noise, Normal) else NOISES["lognormal"] if noise.needs_positive_values else NORMAL

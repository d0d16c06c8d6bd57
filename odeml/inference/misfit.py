"""How much of each column's variation a fit leaves unexplained."""

import math

import numpy as np

from odeml.inference.record import FitRecord
from odeml.problem.floor import on_noise_scale


@np.errstate(all="ignore")
def misfits(result: FitRecord) -> dict[str, float]:
    """Give, by column, the residuals' root mean square over the standard deviation of the measured values.

    Both are taken on the noise's scale, over all experiments, and without censored values, which are only limits.
    A column that does not vary has NaN.
    """
    dataset = result.dataset
    fitted = np.concatenate([track.fitted for track in result.tracks])
    found = {}
    for observable, signal in zip(result.model.observables, fitted.T):
        column = observable.column
        is_value = ~np.isnan(dataset.column(column)) & (dataset.sides(column) == 0)
        measured = on_noise_scale(observable, dataset.column(column)[is_value])
        residuals = measured - on_noise_scale(observable, signal[is_value])
        varies = len(measured) > 1 and np.ptp(measured) > 0
        found[column] = float(np.sqrt(np.mean(residuals**2)) / measured.std()) if varies else math.nan
    return found

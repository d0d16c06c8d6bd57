"""Tables of y = 10 exp(-0.2 t), and how to read them."""

import datetime as dt

import numpy as np

import odeml
from odeml.api.fitting import read_task

DECAY = "param k in [0, 5]\nstate x\nx' = -k * x\nobserve y = x\n"

TIMES = np.arange(0, 40, 5)


def y(t):
    return 10 * np.exp(-0.2 * t)


def lines(header, row, times=TIMES):
    return "\n".join([header, *(row(k, t) for k, t in enumerate(times, 1))]) + "\n"


def across(label, cells):
    return ",".join([label, *map(str, cells)]) + "\n"


def read(path, model=DECAY, **options):
    return read_task(odeml.parse(model), path, options)


def assert_decay(dataset, n_values=8, first=0):
    has_value = ~np.isnan(values := dataset.column("y"))
    assert (dataset.n_values, dataset.times[0]) == (n_values, first)
    np.testing.assert_allclose(values[has_value], y(dataset.times[has_value]), rtol=1e-9)


def day(t):
    return dt.date(2020, 3, 24) + dt.timedelta(int(t))

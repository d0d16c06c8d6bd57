"""The keys of a study's log."""

import pickle

import odeml
from odeml.analysis.study.keys import fingerprint


def test_a_prior_has_the_same_key_in_another_process():
    priors = ["normal(0, 1)", "laplace(0, 1)", "normal(0, 1) on log", "normal(0, 1) on log10"]
    parameters = [odeml.parse(f"param k ~ {prior}\nstate x\nx' = -k * x").parameters[0] for prior in priors]
    copies = pickle.loads(pickle.dumps(parameters))
    keys = [fingerprint(parameter) for parameter in parameters]
    assert [fingerprint(copy) for copy in copies] == keys
    assert len(set(keys)) == len(priors)

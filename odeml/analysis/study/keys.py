"""The key of a fit in a study's log, format 1: a hash of all that went into it.

A released log must keep its keys, so the fields are listed here, whatever the classes come to look like. A field that
is not listed counts only when it differs from its default.
"""

import hashlib
import json
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from odeml.basics.blocked import Blocked
from odeml.language.model import Model
from odeml.options.group import Group

_SHARED = "set observe time input time_unit date_order decimal missing columns long sheet encoding dt seed"
_FIELDS = {
    "FitOptions": f"{_SHARED} method solver refine start alpha grid hermite bounds data_weight model_weight "
    "smooth_weight history_weight segments separate nodes sweeps members process_noise starts bound_weight fix group "
    "time_limit max_iterations",
    "SimulateOptions": f"{_SHARED} until times transient noise snr",
    "Task": "model dataset options unknowns slots",
    "Unknown": "name parameter start fixed start_given",
    "Parameter": "name start lower upper log per_experiment drift",
    "Dataset": "experiments time_name ignored notes time_unit",
    "Experiment": "name times measured inputs extras origin",
    "Signal": "times values hold",
    "Start": "parameters paths guess",
    "Path": "times states meshes",
    "Track": "times states signals fitted stderr model_error",
    "Quantity": "value stderr ci_low ci_high fixed on_bound",
    "Result": "model dataset method converged cost cost_terms rss parameter_values initial_values correlations tracks "
    "settings stages warnings details",
}
_KEPT_AS = {"correlations": "_correlations"}
# These change where the work is done, and not its outcome.
_INCIDENTAL = {"jobs", "scheduler", "memo", "_columns", "source", "places", "attachments", "units", "repeat"}
_INCIDENTAL |= {"doubts", "assumed_origin"}


def _values_and_defaults(value: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if isinstance(value, Group):
        return value.flat(), type(value)().flat()
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in fields(value)}
    return {name: getattr(value, name) for name in defaults}, defaults


def as_json(value: Any) -> Any:
    """Give what stands in JSON for a value that JSON has no type for."""
    if isinstance(value, Model):
        return [value.text, dict(value.changed_constants), value.columns]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Blocked):
        return value.parts()
    if not is_dataclass(value):
        return value.to_csv() if hasattr(value, "to_csv") else repr(value)
    values, defaults = _values_and_defaults(value)
    listed = {name: values.pop(_KEPT_AS.get(name, name)) for name in _FIELDS.get(type(value).__name__, "").split()}
    return listed | {n: v for n, v in values.items() if n not in _INCIDENTAL and repr(v) != repr(defaults[n])}


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=as_json).encode()).hexdigest()[:16]

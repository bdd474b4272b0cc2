"""An MPI-parallel ensemble Kalman filter for large state vectors. The names here are all that is public."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parenkf.api.analysis import Result, analyze
    from parenkf.api.files import analyze_files, calibrate, cycle
    from parenkf.api.fitting import Fit, fit
    from parenkf.api.series import Series, analyze_series
    from parenkf.api.tuning import tune
    from parenkf.errors import InputError, RunError
    from parenkf.methods.kalman import KalmanFilter
    from parenkf.models.context import Context
    from parenkf.models.protocol import Model
    from parenkf.observations.operators import Sample
    from parenkf.state.conventions.convention import Convention

__version__ = "0.1.0"
__all__ = [
    "Context",
    "Convention",
    "Fit",
    "InputError",
    "KalmanFilter",
    "Model",
    "Result",
    "RunError",
    "Sample",
    "Series",
    "analyze",
    "analyze_files",
    "analyze_series",
    "calibrate",
    "cycle",
    "fit",
    "tune",
]

_HOMES = {
    "Result": "api.analysis",
    "analyze": "api.analysis",
    "Series": "api.series",
    "analyze_series": "api.series",
    "analyze_files": "api.files",
    "calibrate": "api.files",
    "cycle": "api.files",
    "Fit": "api.fitting",
    "fit": "api.fitting",
    "tune": "api.tuning",
    "InputError": "errors",
    "RunError": "errors",
    "KalmanFilter": "methods.kalman",
    "Context": "models.context",
    "Convention": "state.conventions.convention",
    "Model": "models.protocol",
    "Sample": "observations.operators",
}


def __getattr__(name: str) -> Any:
    """Imported on first use, so that the command can limit BLAS threads before numpy loads."""
    if name not in __all__:
        raise AttributeError(f"module 'parenkf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"parenkf.{_HOMES[name]}"), name)

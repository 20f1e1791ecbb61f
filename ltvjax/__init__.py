"""Finite-horizon H2 model reduction of linear time-varying systems, in JAX."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import examples
from ._analysis.derivatives import functional_derivatives
from ._analysis.discretize import discretize
from ._analysis.gain import l2_gain
from ._analysis.gradient_check import check_gradients
from ._analysis.gramians import cross_gramians, gramians
from ._analysis.hankel import hankel_singular_values
from ._analysis.norms import h2_error, h2_norm, lti_h2_error, lti_h2_norm
from ._analysis.riccati import kalman, lqr
from ._analysis.simulation import simulate
from ._analysis.transition import impulse_response, transition
from ._io.libraries import from_control, from_pymor, to_control, to_pymor
from ._io.loading import load
from ._io.saving import save
from ._reduction.constant.optimality import optimality_residuals
from ._reduction.methods.balanced_truncation import BalancedTruncation
from ._reduction.methods.gradient_descent import GradientDescent
from ._reduction.methods.time_limited import TimeLimitedBT, TimeLimitedTSIA
from ._reduction.methods.tsia import TSIA
from ._reduction.reduce import reduce
from ._reduction.result import Reduction
from ._results import RESULTS, AccuracyWarning
from ._systems.coefficients import Affine
from ._systems.connections import feedback, parallel, series
from ._systems.discrete import Diagonal, DiscreteSystem
from ._systems.linearize import linearize
from ._systems.lpv import LPVSystem
from ._systems.sampled import Sampled
from ._systems.second_order import second_order
from ._systems.system import LTVSystem

if _TYPE_CHECKING:
    from . import plot as plot

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Affine",
    "BalancedTruncation",
    "Diagonal",
    "DiscreteSystem",
    "GradientDescent",
    "LPVSystem",
    "LTVSystem",
    "RESULTS",
    "Reduction",
    "Sampled",
    "TSIA",
    "TimeLimitedBT",
    "TimeLimitedTSIA",
    "check_gradients",
    "cross_gramians",
    "discretize",
    "examples",
    "feedback",
    "from_control",
    "from_pymor",
    "functional_derivatives",
    "gramians",
    "h2_error",
    "h2_norm",
    "hankel_singular_values",
    "impulse_response",
    "kalman",
    "l2_gain",
    "linearize",
    "load",
    "lqr",
    "lti_h2_error",
    "lti_h2_norm",
    "optimality_residuals",
    "parallel",
    "reduce",
    "save",
    "second_order",
    "series",
    "simulate",
    "to_control",
    "to_pymor",
    "transition",
]


def __getattr__(name: str) -> object:
    # Matplotlib is slow to import, so it waits until a figure is asked for.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

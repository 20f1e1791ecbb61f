"""Finite-horizon H2 model reduction of linear time-varying systems, in JAX."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from . import examples
    from . import plot as plot
    from ._analysis.derivatives import functional_derivatives
    from ._analysis.discretize import discretize
    from ._analysis.gradient_check import check_gradients
    from ._analysis.gramians import cross_gramians, gramians
    from ._analysis.gridded import lpv_from_grid
    from ._analysis.hankel import hankel_singular_values
    from ._analysis.multipliers import floquet_multipliers
    from ._analysis.simulation import simulate
    from ._analysis.transition import impulse_response, transition
    from ._base.results import RESULTS, AccuracyWarning
    from ._control.gain import l2_gain
    from ._control.riccati import kalman, lqr
    from ._h2.channels import channel_errors
    from ._h2.loss import H2Loss
    from ._h2.norms import h2_error, h2_norm, lti_h2_error, lti_h2_norm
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
    from ._systems.coefficients import Affine
    from ._systems.connections import feedback, parallel, series
    from ._systems.discrete import Diagonal, DiscreteSystem
    from ._systems.linearize import linearize
    from ._systems.lpv import LPVSystem
    from ._systems.sampled import Sampled
    from ._systems.second_order import second_order
    from ._systems.system import LTVSystem

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Affine",
    "BalancedTruncation",
    "Diagonal",
    "DiscreteSystem",
    "GradientDescent",
    "H2Loss",
    "LPVSystem",
    "LTVSystem",
    "RESULTS",
    "Reduction",
    "Sampled",
    "TSIA",
    "TimeLimitedBT",
    "TimeLimitedTSIA",
    "channel_errors",
    "check_gradients",
    "cross_gramians",
    "discretize",
    "examples",
    "feedback",
    "floquet_multipliers",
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
    "lpv_from_grid",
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

# A name is imported when it is first used, so `ltvjax --help` needs no JAX, and a plain
# call no diffrax, optax or Matplotlib.
_HOMES = {
    "._analysis.derivatives": ("functional_derivatives",),
    "._analysis.discretize": ("discretize",),
    "._control.gain": ("l2_gain",),
    "._analysis.gradient_check": ("check_gradients",),
    "._analysis.gramians": ("cross_gramians", "gramians"),
    "._analysis.hankel": ("hankel_singular_values",),
    "._h2.channels": ("channel_errors",),
    "._h2.loss": ("H2Loss",),
    "._h2.norms": ("h2_error", "h2_norm", "lti_h2_error", "lti_h2_norm"),
    "._control.riccati": ("kalman", "lqr"),
    "._analysis.simulation": ("simulate",),
    "._analysis.multipliers": ("floquet_multipliers",),
    "._analysis.transition": ("impulse_response", "transition"),
    "._io.libraries": ("from_control", "from_pymor", "to_control", "to_pymor"),
    "._io.loading": ("load",),
    "._io.saving": ("save",),
    "._reduction.constant.optimality": ("optimality_residuals",),
    "._reduction.methods.balanced_truncation": ("BalancedTruncation",),
    "._reduction.methods.gradient_descent": ("GradientDescent",),
    "._reduction.methods.time_limited": ("TimeLimitedBT", "TimeLimitedTSIA"),
    "._reduction.methods.tsia": ("TSIA",),
    "._reduction.reduce": ("reduce",),
    "._reduction.result": ("Reduction",),
    "._base.results": ("RESULTS", "AccuracyWarning"),
    "._systems.coefficients": ("Affine",),
    "._systems.connections": ("feedback", "parallel", "series"),
    "._systems.discrete": ("Diagonal", "DiscreteSystem"),
    "._analysis.gridded": ("lpv_from_grid",),
    "._systems.linearize": ("linearize",),
    "._systems.lpv": ("LPVSystem",),
    "._systems.sampled": ("Sampled",),
    "._systems.second_order": ("second_order",),
    "._systems.system": ("LTVSystem",),
}


def _imported(module: str) -> object:
    # The first use may come inside `jit`, whose tracers no module may keep.
    with _importlib.import_module("jax.core").eval_context():
        return _importlib.import_module(module, __name__)


def __getattr__(name: str) -> object:
    if name in ("examples", "plot"):
        return _imported(f".{name}")
    for home in (home for home, names in _HOMES.items() if name in names):
        globals()[name] = getattr(_imported(home), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

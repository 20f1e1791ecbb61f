"""Finite-horizon H2 model reduction of linear time-varying systems, in JAX."""

from . import examples
from ._analysis.derivatives import check_gradients, functional_derivatives
from ._analysis.gramians import cross_gramians, gramians, hankel_singular_values
from ._analysis.norms import h2_error, h2_norm, lti_h2_error, lti_h2_norm
from ._analysis.simulation import impulse_response, simulate, transition
from ._reduction.balanced_truncation import BalancedTruncation
from ._reduction.descent import GradientDescent
from ._reduction.optimality import optimality_residuals
from ._reduction.reduce import reduce
from ._reduction.result import Reduction
from ._reduction.time_limited import TimeLimitedBT, TimeLimitedTSIA
from ._reduction.tsia import TSIA
from ._results import RESULTS, AccuracyWarning
from ._systems.coefficients import Affine
from ._systems.linearize import linearize
from ._systems.sampled import Sampled
from ._systems.system import LTVSystem

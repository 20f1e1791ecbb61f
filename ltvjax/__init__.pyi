# The public names. Type checkers read this list, and so does `__init__.py`.
from . import examples as examples
from . import plot as plot
from ._analysis.derivatives import functional_derivatives as functional_derivatives
from ._analysis.discretize import discretize as discretize
from ._analysis.gradient_check import check_gradients as check_gradients
from ._analysis.gramians import cross_gramians as cross_gramians
from ._analysis.gramians import gramians as gramians
from ._analysis.gridded import lpv_from_grid as lpv_from_grid
from ._analysis.hankel import hankel_singular_values as hankel_singular_values
from ._analysis.multipliers import floquet_multipliers as floquet_multipliers
from ._analysis.simulation import simulate as simulate
from ._analysis.transition import impulse_response as impulse_response
from ._analysis.transition import transition as transition
from ._base.results import RESULTS as RESULTS
from ._base.results import AccuracyWarning as AccuracyWarning
from ._control.gain import l2_gain as l2_gain
from ._control.lqg import lqg as lqg
from ._control.riccati import kalman as kalman
from ._control.riccati import lqr as lqr
from ._h2.channels import channel_errors as channel_errors
from ._h2.loss import H2Loss as H2Loss
from ._h2.norms import h2_error as h2_error
from ._h2.norms import h2_norm as h2_norm
from ._h2.norms import lti_h2_error as lti_h2_error
from ._h2.norms import lti_h2_norm as lti_h2_norm
from ._io.libraries import from_control as from_control
from ._io.libraries import from_pymor as from_pymor
from ._io.libraries import to_control as to_control
from ._io.libraries import to_pymor as to_pymor
from ._io.loading import load as load
from ._io.saving import save as save
from ._reduction.constant.optimality import optimality_residuals as optimality_residuals
from ._reduction.methods.balanced_truncation import (
    BalancedTruncation as BalancedTruncation,
)
from ._reduction.methods.gradient_descent import GradientDescent as GradientDescent
from ._reduction.methods.time_limited import TimeLimitedBT as TimeLimitedBT
from ._reduction.methods.time_limited import TimeLimitedTSIA as TimeLimitedTSIA
from ._reduction.methods.tsia import TSIA as TSIA
from ._reduction.reduce import reduce as reduce
from ._reduction.result import Reduction as Reduction
from ._systems.coefficients import Affine as Affine
from ._systems.connections import feedback as feedback
from ._systems.connections import parallel as parallel
from ._systems.connections import series as series
from ._systems.discrete import Diagonal as Diagonal
from ._systems.discrete import DiscreteSystem as DiscreteSystem
from ._systems.layer import SelectiveLayer as SelectiveLayer
from ._systems.linearize import linearize as linearize
from ._systems.lpv import LPVSystem as LPVSystem
from ._systems.sampled import Sampled as Sampled
from ._systems.second_order import second_order as second_order
from ._systems.system import LTVSystem as LTVSystem

__version__: str

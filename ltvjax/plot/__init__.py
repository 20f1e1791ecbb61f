"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them.

Those that compute what they draw take `progress`, as `reduce` does.
"""

from ._errors import channel_errors, convergence, error_by_order, schedule_errors
from ._overview import overview
from ._signals import (
    functional_derivatives,
    impulse_response_error,
    responses,
    worst_input,
)
from ._spectra import floquet_multipliers, hankel_singular_values

__all__ = [
    "channel_errors",
    "convergence",
    "error_by_order",
    "floquet_multipliers",
    "functional_derivatives",
    "hankel_singular_values",
    "impulse_response_error",
    "overview",
    "responses",
    "schedule_errors",
    "worst_input",
]

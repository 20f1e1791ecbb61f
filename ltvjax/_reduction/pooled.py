"""A model's errors under many schedules."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.precision import Array, as_array
from .._base.results import is_failure, worst
from .reducer import against_no_model


class Errors(NamedTuple):
    """The norm and a model's error under each of some schedules."""

    norms: Float[np.ndarray, " schedules"]
    errors: Float[np.ndarray, " schedules"]
    status: Any

    @property
    def pooled(self) -> tuple[float, float]:
        return math.hypot(*self.norms), math.hypot(*self.errors)

    @property
    def relative(self) -> Array:
        usable = (self.norms > 0) & np.isfinite(self.norms)
        return as_array(self.errors / np.where(usable, self.norms, 1.0))

    def as_validation(self) -> tuple[dict[str, Any], Any]:
        """A result's figures for unseen schedules, and the status that they give it."""
        norm, error = self.pooled
        figures = dict(
            validation_error=as_array(
                error / (norm or 1.0) if error < math.inf else error
            ),
            validation_errors=self.relative,
        )
        return figures, worst(
            against_no_model(np.max(np.asarray(self.relative)), 1.0),
            0 if is_failure(self.status) else self.status,
        )

"""What `reduce` returns."""

import html
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Scalar

from .._base.precision import as_array, has_tracer
from .._base.progress import showing
from .._base.results import RESULTS
from .._h2.channels import of_ports, relative
from .._systems.layer import SelectiveLayer
from .._systems.ports import Weights
from .summary import on_channels

# A plant of so many states, summed over its schedules, takes a few seconds to print.
_QUICK_STATES = 128


class History(eqx.Module):
    """Figures for each iteration, the start first.

    Under a JAX transformation the length is fixed at `max_steps + 1`, and the last
    entry repeats.

    Attributes:
        error: The absolute H2 error. For sweeps and time-varying descent, the start
            and the best iterate are measured, and the others estimated from the
            discretised error.
        lti_error: For constant reduced models, the `lti_h2_error`.
        DerAr: For Algorithm 1, the peak of `‖∂J/∂Ar(t)‖₂` over that of the start.
        DerBr: Likewise.
        DerCr: Likewise.
    """

    error: Float[Array, " steps"]
    lti_error: Float[Array, " steps"] | None = None
    DerAr: Float[Array, " steps"] | None = None
    DerBr: Float[Array, " steps"] | None = None
    DerCr: Float[Array, " steps"] | None = None


class OnDemand:
    """A figure that is worked out when first read, for the result that holds `owner`.

    All compare equal, so that results keep one pytree structure. A result that JAX
    has rebuilt holds another array than `owner`, and goes without. So does a pickled
    one, unless the work is `portable`.
    """

    def __init__(
        self,
        work: Callable[..., Any] | None = None,
        owner: Any = None,
        portable: bool = True,
    ):
        # A tracer must not outlive its transformation.
        known = work is not None and not has_tracer(owner)
        self.work, self.owner = (work, owner) if known else (None, None)
        self.portable = portable
        self.values: dict[tuple, Any] = {}

    def read(self, holder: Any, *arguments: Any) -> Any:
        if holder is not self.owner:
            return None
        if arguments not in self.values and self.work is not None:
            with showing("Measuring the model", None):
                self.values[arguments] = self.work(*arguments)
        return self.values.get(arguments)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.portable else {"work": None})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OnDemand)

    def __hash__(self) -> int:
        return 0


class Reduction(eqx.Module):
    """A reduced model, and how good it is.

    Attributes:
        rom: The model, a system of the kind that was reduced. A continuous one has
            `Sampled` coefficients, or constant ones.
        ts: Its knots, of which a repeated one marks a jump; or its steps' times.
        error: `h2_error(system, rom)`, measured on the model as it is returned.
        relative_error: `error / norm`.
        norm: `h2_norm(system)`.
        history: The course of the iteration.
        result: How it ended, as one of `RESULTS`.
        V: The n×r basis as a function of time, or of the step: `x ≈ V @ xr`.
        W: Its partner: `xr ≈ Wᴴ @ E @ x`. States beyond the system's minimal order
            are zero in both. For a plant, they are the bases that descent began from.
        validation_error: For a plant or a layer, the pooled relative error on the
            `validation` schedules. The other figures pool those that were fitted.
        schedule_errors: The relative error under each fitted schedule.
        validation_errors: Likewise for each of the others.
        input_weights: Those that the errors are weighted by, if there are any.
        output_weights: Likewise.
        closed_loop: Whether the errors are those of the coprime factors.
        periods: For a periodic system, how many of its periods the model's own is: one,
            or two if a state comes back with its sign reversed.
    """

    rom: Any
    ts: Float[Array, " knots"]
    error: Scalar
    relative_error: Scalar
    norm: Scalar
    _single_cut: Scalar
    history: History
    result: RESULTS
    V: Callable[[Any], Inexact[Array, "n r"]]
    W: Callable[[Any], Inexact[Array, "n r"]]
    validation_error: Scalar | None
    schedule_errors: Float[Array, " schedules"] | None
    validation_errors: Float[Array, " unseen"] | None
    input_weights: Float[Array, " m"] | None
    output_weights: Float[Array, " p"] | None
    closed_loop: bool = eqx.field(static=True)
    _channels: OnDemand = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    _summed_cuts: OnDemand = eqx.field(static=True)
    # For a plant, the schedules that were fitted and then the others.
    _schedules: OnDemand = eqx.field(static=True)

    def __init__(
        self,
        rom: Any,
        ts: Array,
        error: Scalar,
        relative_error: Scalar,
        norm: Scalar,
        lower_bound: Scalar,
        history: History,
        result: RESULTS,
        V: Callable[[Any], Any],
        W: Callable[[Any], Any],
        *,
        validation_error: Scalar | None = None,
        schedule_errors: Array | None = None,
        validation_errors: Array | None = None,
        input_weights: Array | None = None,
        output_weights: Array | None = None,
        closed_loop: bool = False,
        periods: int = 1,
        find_bound: Callable[[int], float] | None = None,
        find_channels: Callable[[], Any] | None = None,
    ):
        """Each argument is the attribute of its name, but for the last two.

        Those work out, when it is first read, a bound for any order that may be above
        `lower_bound`, and each channel's squared norm and squared error.
        """
        self.rom, self.ts, self.error, self.norm = rom, ts, error, norm
        self.relative_error, self._single_cut = relative_error, lower_bound
        self.history, self.result, self.V, self.W = history, result, V, W
        self.validation_error, self.validation_errors = (
            validation_error,
            validation_errors,
        )
        self.schedule_errors, self.closed_loop = schedule_errors, closed_loop
        self.input_weights, self.output_weights = input_weights, output_weights
        self.periods, self._schedules = periods, OnDemand()
        self._summed_cuts = OnDemand(find_bound, lower_bound)
        self._channels = OnDemand(find_channels, error, portable=False)

    @property
    def lower_bound(self) -> Scalar:
        """No model of this order has a smaller `error`.

        Reading it first takes about as long as the reduction did. Under a JAX
        transformation it is a quicker and weaker bound, from one time alone. For a
        layer it is zero.
        """
        summed = self._bound_at(self.rom.order)
        if summed and summed > float(self._single_cut):
            return as_array(summed)
        return self._single_cut

    def _bound_at(self, order: int) -> float | None:
        """For any order, in the same norm; unless the result has lost its system."""
        return self._summed_cuts.read(self._single_cut, order)

    @property
    def channel_errors(self) -> Float[Array, "p m"]:
        """`channel_errors(system, rom)`, worked out when first read."""
        if isinstance(self.rom, SelectiveLayer):
            raise TypeError(
                "For the errors of a layer's channels, map h2_error over "
                "layer.along(sequence) and rom.along(sequence) with jax.vmap."
            )
        if (energies := self._channels.read(self.error)) is None:
            raise ValueError(
                "This result has been traced, mapped or pickled, and no longer has its "
                "system. Call channel_errors(system, result.rom)."
            )
        return as_array(relative(of_ports(energies, self.rom)))

    @property
    def message(self) -> str:
        """`result` as a sentence."""
        return RESULTS[self.result]

    def _figures(self) -> dict[str, str]:
        error, order, bound = float(self.error), self.rom.order, 0.0
        figures = {
            "order": str(order),
            "norm": f"{self.norm:.7g}",
            "error": f"{self.error:.4g}",
            "relative error": f"{self.relative_error:.4g}",
        }
        if self._is_dear():
            worst = int(np.argmax(np.asarray(self.schedule_errors)))
            figures["lower bound"] = "slow to find; read result.lower_bound"
            if channels := self._on_channels(worst):
                figures |= {
                    "channels under": f"schedules[{worst}], the worst"
                } | channels
        elif not isinstance(self.rom, SelectiveLayer):
            bound = float(self.lower_bound)
            figures |= {"lower bound": f"{bound:.4g}"} | self._on_channels()
        if self.periods > 1:
            figures["period"] = "the model repeats only after two of the system's"
        if self.validation_error is not None:
            figures["unseen"] = f"{self.validation_error:.4g}, relative"
        if 0 < bound <= error < math.inf:
            room = math.ceil(100 * (1 - bound / error))
            figures["lower bound"] += (
                f", so no model of order {order} can be more than {room} % better"
            )
        if len(errors := self.history.error) > 1 and (first := errors.tolist()[0]) > 0:
            change = error / first - 1
            figures["iterations"] = f"{len(errors) - 1}, error {change:+.1%}"
        return figures

    def _is_dear(self) -> bool:
        """Whether figures that pool all of a plant's schedules would delay a print."""
        if self.schedule_errors is None or isinstance(self.rom, SelectiveLayer):
            return False
        return len(self.schedule_errors) * len(self.V(0.0)) > _QUICK_STATES

    def _on_channels(self, *schedule: int) -> dict[str, str]:
        if self.closed_loop:
            return {"measured on": "the normalised coprime factors"}
        several = max(self.rom.num_inputs, self.rom.num_outputs) > 1
        if not (several and math.isfinite(self.error)):
            return {}
        energies = self._channels.read(self.error, *schedule)
        return (
            {} if energies is None else on_channels(energies, self.rom, self._weights)
        )

    @property
    def _weights(self) -> Weights | None:
        factors = self.output_weights, self.input_weights
        return None if self.input_weights is None else Weights._make(factors)

    def _is_one(self) -> bool:
        """Whether it is a single result with known values, and not a batch."""
        known = eqx.is_array(self.error) and not has_tracer(self.error)
        return known and jnp.ndim(self.error) == 0

    def __repr__(self) -> str:
        if not self._is_one():
            return f"Reduction(order={self.rom.order}, error={self.error!r})"
        lines = [f"{name:16}{value}" for name, value in self._figures().items()]
        return "\n".join([*lines, self.message])

    def _repr_html_(self) -> str | None:
        if not self._is_one():
            return None
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', name)}{cell('td', html.escape(value))}</tr>"
            for name, value in (self._figures() | {"status": self.message}).items()
        )
        return f"<table>{''.join(rows)}</table>"

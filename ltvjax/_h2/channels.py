"""The norm and the error from each input to each output."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.calls import public
from .._base.engine import working_on
from .._base.linalg import squares
from .._base.memory import require_fit
from .._base.precision import Array, as_array, epsilon, is_traced
from .._base.refinement import doubled_up_to, refine, residuals_of
from .._base.reporting import checked
from .._base.results import Status, all_finite
from .._cells.frozen import radians_of
from .._cells.grid import subdivide, widest_cells
from .._cells.rules import Rule, depth_for, moments_for
from .._projection.paths import on_projections, projections_of
from .._projection.subspace import Projection
from .._sampling.dynamics import stiffest
from .._sampling.reading import evaluator
from .._sampling.samples import Samples
from .._sampling.steps import stack_of
from .._sampling.tabulation import scattered
from .._sequences.gramians import cross_gramian
from .._sequences.periodic import UNSEEN
from .._sequences.sequence import Sequence
from .._systems.alignment import aligned
from .._systems.arrays import dense, on_host
from .._systems.base import System
from .._systems.checks import check_comparable, end_counts
from .._systems.coefficients import Constant, replace, zeros
from .._systems.discrete import DiscreteSystem
from .._systems.lpv import LPVSystem, scheduled
from .._systems.ports import Weights
from .loss_grid import MOST_CELLS, Pair
from .preparing import Request, pair_of
from .reference import Cells, Crossed, Reference
from .ringing import by_frozen_cells
from .steady import require_stable

# The gap allowed in each squared figure, to cells twice as long; the result is some 30
# times better. One that is this small beside its norm, or the largest, needs no digits.
_RTOL, _NEGLIGIBLE = 2e-2, 1e-8
# The same gap for frozen cells, whose result is only a few times better.
_FROZEN = 5e-3
# Cells of this order keep every pair of bands, and so each channel's share.
_ALL_BANDS = 10**6
# The normal form, the Gramian, and a copy of each while it is found.
_MATRICES_PER_STEP = 4
# Squared norms and errors, for each output and input. If the system has final outputs,
# they are one more row, and its initial states one more column.
Energies = Float[np.ndarray, "2 p m"]


@public("Measuring the channels")
def channel_errors(
    system: System, rom: System, *, progress: bool | None = None
) -> Float[jax.Array, "p m"]:
    """The relative H2 error from each input to each output, with a row for each output.

    One error for all ports hides those whose units make them small. These don't depend
    on units. A channel that is zero in `system` alone has an infinite error. Initial
    states and final outputs play no part. It runs outside `jit` and `grad`.

    Example:
        >>> both = ltv.LTVSystem(-1.0, 1.0, [[1.0], [9.0]], t0=0, t1=1)
        >>> rom = ltv.LTVSystem(-1.0, 1.0, [[0.5], [9.0]], t0=0, t1=1)
        >>> ltv.channel_errors(both, rom).round(3).tolist()
        [[0.5], [0.0]]
    """
    system, rom = aligned(system, rom)
    check_comparable(system, rom)
    if is_traced((system, rom)):
        raise TypeError(
            "channel_errors runs outside jit, vmap and grad. There, use "
            "h2_error(system[i, j], rom[i, j])."
        )
    ports = (replace(x, initial_states=None, final_outputs=None) for x in (system, rom))
    return as_array(relative(channel_energies(*ports)))


def of_ports(energies: Energies, system: Any) -> Energies:
    return energies[:, : system.num_outputs, : system.num_inputs]


def relative(energies: Energies) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(energies[1] > 0, np.sqrt(energies[1] / energies[0]), 0.0)


def channel_energies(system: Any, rom: Any = None, schedules: Any = None) -> Energies:
    """Pooled over the `schedules` of a plant. No `rom` counts as one that is zero."""
    if isinstance(system, LPVSystem):
        pairs = ((scheduled(system, p), rom and scheduled(rom, p)) for p in schedules)
        return np.sum([channel_energies(*pair) for pair in pairs], axis=0)
    system, rom = aligned(system, _silent(system) if rom is None else rom)
    (starts, ends), m, p = end_counts(system), system.num_inputs, system.num_outputs
    if 0 in (m + starts, p + ends):
        return np.zeros((2, p, m))
    with working_on():
        # Tolerances and projections would otherwise neglect the ports that are small.
        rows, columns = _by_entries(system)

        def evened(model: Any) -> Any:
            X0, F = model.initial_states, model.final_outputs
            return replace(
                Weights(rows[:p], columns[:m]).applied_to(model),
                initial_states=as_array(columns[m] * on_host(X0)) if starts else None,
                final_outputs=as_array(rows[p] * on_host(F)) if ends else None,
            )

        found = _of_models(evened(system), evened(rom))
        # A port that does nothing stands in where there is none.
        found = found[:, int(not p) :, int(not m) :] / np.outer(rows, columns) ** 2
        return checked(found, Status.overflow.unless(all_finite(found)))


def _silent(system: Any) -> Any:
    """A model of one state, which dies out, in case the system is periodic."""
    (starts, ends), m, p = end_counts(system), system.num_inputs, system.num_outputs
    parts = dict(
        A=zeros(1, 1),
        B=zeros(1, m),
        C=zeros(p, 1),
        initial_states=zeros(1, starts).value if starts else None,
        final_outputs=zeros(ends, 1).value if ends else None,
    )
    if not isinstance(system, DiscreteSystem):
        parts |= dict(A=Constant(as_array([[-1 / (system.t1 - system.t0)]])), E=None)
    return replace(system, **parts, order=1)


def _by_entries(system: Any) -> list[np.ndarray]:
    """Factors that make the largest entry of each port, and of each end, one."""

    def sizes(name: str, axis: int, end: Any) -> np.ndarray:
        if isinstance(system, DiscreteSystem):
            values = [np.abs(stack_of(system, name)).max(axis=0)]
        else:
            at = evaluator(getattr(system, name))
            values = map(at, scattered(system.t0, system.t1, 13))
        largest = np.max([np.ravel(dense(abs(x).max(axis))) for x in values], axis=0)
        largest = np.append(largest, [] if end is None else np.abs(on_host(end)).max())
        return 1 / np.where(largest > 0, largest, 1.0)

    return [sizes("C", 1, system.final_outputs), sizes("B", 0, system.initial_states)]


def _of_models(system: Any, rom: Any) -> Energies:
    ports = max(system.num_inputs, 1), max(system.num_outputs, 1)
    if isinstance(system, DiscreteSystem):
        require_fit(system.order, _MATRICES_PER_STEP * system.steps, stepped=True)
        require_stable(system, rom)
        cells = Cells.of_steps(system.steps, system.periodic)
        full, reduced = (cells.cross(Samples.stepped(x)) for x in (system, rom))
        return _energies(cells, full, reduced, *ports)
    pair = pair_of(system, rom, Request(_RTOL, None, None))._replace(knots=np.zeros(0))
    require_stable(pair.full, pair.like)
    if (found := _if_ringing(system, pair)) is not None:
        return found
    first, sides = pair.fewest_nodes(), (pair.full, pair.like)
    poles = np.concatenate([side.dynamics.poles() for side in sides])
    # The shortest steps shrink with the cells, since a slow mode feels their error.
    depth = depth_for(stiffest(*sides), 2 * widest_cells(first))

    def evaluate(count: int, last: Energies | None) -> tuple[Energies, Any]:
        nodes = np.asarray(subdivide(first, count))
        moments = moments_for(poles, np.diff(nodes).max()) + (count > 1)
        own = depth if system.periodic else max(depth + 1 - count.bit_length(), 0)
        cells = Cells(
            np.diff(nodes), Rule.of(own, 3, moments), _ALL_BANDS, system.periodic
        )
        full, reduced = map(cells.cross_in_batches, pair.samples(nodes))
        found = _energies(cells, full, reduced, *ports)
        return found, np.inf if last is None else _residuals(last, found)

    found, settled = refine(1, evaluate, doubled_up_to(MOST_CELLS / len(first)))
    return checked(found, Status.unsettled.unless(settled))


def _residuals(last: Energies, found: Energies) -> Array:
    floor = _NEGLIGIBLE * (found[0] + _NEGLIGIBLE * found[0].max())
    return residuals_of(found - last, _RTOL * (found + floor))


def _if_ringing(system: Any, pair: Pair) -> Energies | None:
    """On frozen cells, and on a large system's projections until two agree."""
    if system.periodic or not radians_of(pair.full.dynamics):
        return None
    rom, candidates = pair.like.dynamics, iter([Projection(pair.full)])
    if pair.full.dynamics.order == system.order:
        rtol = tolerances.PROJECTION_TO_REDUCE
        candidates = projections_of(system, rtol, rom.order, for_bases=True)

    def evaluate(full: Projection, last: Any) -> tuple[Any, bool]:
        parts = full.dense.dynamics, rom
        if (found := by_frozen_cells(parts, np.full(2, _FROZEN), apart=True)) is None:
            return None, True
        return found[0], last is not None and bool(
            (_residuals(last, np.asarray(found[0])) <= 1).all()
        )

    found, status = on_projections(candidates, evaluate)
    return None if status else found


def _energies(cells: Cells, full: Crossed, rom: Crossed, m: int, p: int) -> Energies:
    """One Gramian for each input serves all the outputs."""
    starts, ends = (x.shape[1] > 0 for x in full.sequence[3:])
    found, terms = np.zeros((2, p + ends, m + starts)), np.zeros((p + ends, m + starts))

    def driven_by(j: int, x: Sequence) -> Sequence:
        G, start = x.G[..., j % m :: m] * (j < m), x.start * (j == m)
        return x._replace(G=G, start=start)

    def seen_by(i: int, x: Sequence) -> Sequence:
        return x._replace(H=x.H[..., i % p :: p] * (i < p), end=x.end * (i == p))

    for j in range(m + starts):
        driven = driven_by(j, full.sequence)
        reference = Reference.of(Crossed(driven), replace(cells, rule=None))
        both = reference.correlation(Crossed(driven_by(j, rom.sequence)))
        variances = np.real(np.diagonal(cross_gramian(driven, driven), 0, 1, 2))
        for i in range(p + ends):
            normal, reduced, own = (seen_by(i, x) for x in (*both[:2], driven))
            error = both._replace(normal=normal, reduced=reduced).squared_error()
            found[:, i, j] = squares(normal.H) + squares(normal.end), error
            sizes = np.vstack([squares(own.H, 2), squares(own.end, 1)])
            terms[i, j] = np.vdot(sizes, variances)
    for own, other in zip(full.interior or (), rom.interior or (), strict=True):
        for k, samples in enumerate(
            () if own is None or other is None else (own, own - other)
        ):
            shape = -1, samples.shape[-2] // p, p, samples.shape[-1] // m, m
            found[k, :p, :m] += squares(samples.reshape(shape), (0, 1, 3))
    # A response that cancels this far below its terms is their rounding.
    floor = max(UNSEEN, 100 * epsilon()) ** 2 * terms
    found = np.where((found[0] < floor) & (found < floor), 0, found)
    return found / cells.duration

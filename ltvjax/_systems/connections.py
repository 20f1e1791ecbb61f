"""Systems in series, in parallel and in feedback."""

from typing import Any, NamedTuple

import numpy as np

from .._base.engine import JAX, our_settings, running_on
from .._base.precision import is_traced, namespace_of
from .algebra import blocks, identity, inverted, is_zero, product
from .alignment import aligned
from .arrays import on_host
from .base import System, in_parallel
from .checks import check_system, end_counts, require_same_horizon
from .coefficients import Coefficient, Constant, shape_of, zeros
from .discrete import Diagonal, DiscreteSystem, as_coefficient_of, over_steps
from .factorisation import SingularMass, require_nonsingular, require_nonsingular_along
from .system import LTVSystem

# A product of coefficients times a gain, with its corner at a row and a column.
Term = tuple[tuple[Coefficient, ...], int, int, float]

_ALGEBRAIC_LOOP = (
    "The feedback is an algebraic loop with no solution: both systems have a "
    "feedthrough, and I − sign · D₂ D₁ is singular somewhere on the horizon."
)


class _Member(NamedTuple):
    """A system's coefficients, or those of a gain, which has no states."""

    A: Coefficient
    B: Coefficient
    C: Coefficient
    D: Coefficient
    system: Any

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return shape_of(self.A)[0], *shape_of(self.D)[::-1]  # pyright: ignore[reportReturnType]


def series(first: Any, second: Any) -> System:
    """The system in which the output of `first` drives `second`.

    Here and in `feedback`, either member may be a gain: a matrix, or a callable of
    time. The state is that of the first member above that of the second, and so are
    the initial states and the final outputs.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.series(lag, lag).order
        2
    """
    a, b = members = _members(first, second)
    (n, m, p), (r, driven, outputs) = a.sizes, b.sizes
    _require_ports(p, driven, "the first has {} outputs, but the second {} inputs")
    terms: list[list[Term]] = [
        [((a.A,), 0, 0, 1.0), ((b.B, a.C), n, 0, 1.0), ((b.A,), n, n, 1.0)],
        [((a.B,), 0, 0, 1.0), ((b.B, a.D), n, 0, 1.0)],
        [((b.D, a.C), 0, 0, 1.0), ((b.C,), 0, n, 1.0)],
        [((b.D, a.D), 0, 0, 1.0)],
    ]
    return _connected(members, terms, (n + r, m, outputs), _ends(members, None))


def parallel(a: System, b: System) -> System:
    """The system whose members share the input, and whose output is the sum of theirs.

    It is `a + b`. They share their initial states and final outputs in the same way,
    so that `h2_norm(system - rom)` is `h2_error(system, rom)`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.parallel(lag, lag).order
        2
    """
    return _weighted_sum(b, a, 1.0)


@in_parallel.register(System)
@in_parallel.register(Constant)
def _weighted_sum(second: Any, first: System, gain: float) -> System:
    a, b = members = _members(first, second)
    (n, m, p), (r, *ports) = a.sizes, b.sizes
    _require_ports(m, ports[0], "the first has {} inputs, but the second {}")
    _require_ports(p, ports[1], "the first has {} outputs, but the second {}")
    cancels = gain == -1 and a.D is b.D
    terms: list[list[Term]] = [
        [((a.A,), 0, 0, 1.0), ((b.A,), n, n, 1.0)],
        [((a.B,), 0, 0, 1.0), ((b.B,), n, 0, 1.0)],
        [((a.C,), 0, 0, 1.0), ((b.C,), 0, n, gain)],
        [] if cancels else [((a.D,), 0, 0, 1.0), ((b.D,), 0, 0, gain)],
    ]
    return _connected(members, terms, (n + r, m, p), _ends(members, gain))


def feedback(plant: Any, controller: Any, sign: float = -1) -> System:
    """The loop `u = r + sign · controller(y)`, `y = plant(u)`, from `r` to `y`.

    See `series` for gains and the order of the states.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> ltv.feedback(lag, 3.0).A(0.0).item()
        -4.0
    """
    a, b = members = _members(plant, controller)
    (n, m, p), (r, sensed, driven), sign = a.sizes, b.sizes, float(sign)
    _require_ports(p, sensed, "the plant has {} outputs, but the controller {} inputs")
    _require_ports(m, driven, "the plant has {} inputs, but the controller {} outputs")
    solved = _solved_loop(members, sign)
    # The plant's input is this much of each state, and its output follows from that.
    u = [((*solved, b.D, a.C), 0, sign), ((*solved, b.C), n, sign)]
    y = [((a.C,), 0, 1.0), *(((a.D, *factors), at, gain) for factors, at, gain in u)]
    A: list[Term] = [((a.A,), 0, 0, 1.0), ((b.A,), n, n, 1.0)]
    A += [((a.B, *factors), 0, at, gain) for factors, at, gain in u]
    A += [((b.B, *factors), n, at, gain) for factors, at, gain in y]
    terms: list[list[Term]] = [
        A,
        [((a.B, *solved), 0, 0, 1.0), ((b.B, a.D, *solved), n, 0, 1.0)],
        [(factors, 0, at, gain) for factors, at, gain in y],
        [((a.D, *solved), 0, 0, 1.0)],
    ]
    return _connected(members, terms, (n + r, m, p), _ends(members, None))


def _solved_loop(
    members: tuple[_Member, _Member], sign: float
) -> tuple[Coefficient, ...]:
    """`(I − sign D₂ D₁)⁻¹` as a factor, or none if that is the identity."""
    (a, b), like = members, _any_system(members)
    if is_zero(a.D) or is_zero(b.D):
        return ()
    m = a.sizes[1]
    loop = blocks((m, m), (identity(m), 0, 0, 1.0), (product(b.D, a.D), 0, 0, -sign))
    try:
        if is_traced(loop):
            pass
        elif isinstance(loop, Constant):
            require_nonsingular(on_host(loop.value))
        elif isinstance(like, DiscreteSystem):
            for matrix in np.asarray(over_steps(loop, "D", like.steps).values):  # pyright: ignore[reportAttributeAccessIssue]
                require_nonsingular(matrix)
        else:
            require_nonsingular_along(lambda t: on_host(loop(t)), like.t0, like.t1)
    except SingularMass:
        raise ValueError(_ALGEBRAIC_LOOP) from None
    return (inverted(loop),)


def _members(first: Any, second: Any) -> tuple[_Member, _Member]:
    first, second = aligned(first, second)
    like = first if isinstance(first, System) else second
    check_system(like, "At least one member")

    def member(given: Any) -> _Member:
        if isinstance(given, System) or hasattr(given, "rom"):
            require_same_horizon(like, given, "the other")
            parts = [getattr(given, name) for name in "ABCD"]
            if isinstance(like, DiscreteSystem):
                parts = [
                    over_steps(x, k, like.steps)
                    for x, k in zip(parts, "ABCD", strict=True)
                ]
            return _Member(*parts, system=given)
        gain = as_coefficient_of(like, given, "The gain")
        p, m = shape_of(gain)
        return _Member(zeros(0, 0), zeros(0, m), zeros(p, 0), gain, None)

    return member(first), member(second)


def _any_system(members: tuple[_Member, _Member]) -> Any:
    return members[0].system or members[1].system


def _require_ports(ours: int, theirs: int, text: str) -> None:
    if ours != theirs:
        raise ValueError(
            f"The systems can't be connected: {text.format(ours, theirs)}."
        )


def _ends(members: tuple[_Member, _Member], gain: float | None) -> dict[str, Any]:
    """With a `gain` the members share their ends, and otherwise each keeps its own."""
    found = {}
    for k, name in enumerate(("initial_states", "final_outputs")):
        counts = [end_counts(x.system)[k] if x.system else 0 for x in members]
        if gain is not None and all(counts):
            _require_ports(*counts, f"the first has {{}} {name}, but the second {{}}")  # pyright: ignore[reportCallIssue]
        shifts = 0, counts[0] if gain is None else 0
        placed = [
            (Constant(matrix.T if k else matrix), row, shift, factor)
            for member, row, shift, factor in zip(
                members,
                (0, members[0].sizes[0]),
                shifts,
                (1.0, gain if k and gain else 1.0),
                strict=True,
            )
            if (matrix := getattr(member.system, name, None)) is not None
        ]
        if placed:
            shape = (
                sum(x.sizes[0] for x in members),
                max(counts[0], shifts[1] + counts[1]),
            )
            joint = blocks(shape, *placed)(0.0)
            found[name] = joint.T if k else joint
    return found


def _connected(
    members: tuple[_Member, _Member],
    terms: list[list[Term]],
    sizes: tuple[int, int, int],
    ends: dict[str, Any],
) -> System:
    (n, m, p), like = sizes, _any_system(members)

    def matrix(shape: tuple[int, int], terms: list[Term]) -> Coefficient:
        placed = [
            (product(*x[0]), *x[1:]) for x in terms if not any(map(is_zero, x[0]))
        ]
        return blocks(shape, *placed) if placed else zeros(*shape)

    shapes, ends = ((n, n), (n, m), (p, n), (p, m)), ends | {"periodic": like.periodic}
    with running_on(JAX), our_settings():
        if isinstance(like, DiscreteSystem):
            A = _diagonal(members, terms[0], like.steps) or matrix(shapes[0], terms[0])
            parts = [A, *map(matrix, shapes[1:], terms[1:])]
            parts = [
                over_steps(x, k, like.steps) for x, k in zip(parts, "ABCD", strict=True)
            ]
            return DiscreteSystem(*parts, steps=like.steps, dt=like.dt, **ends)
        parts, systems = (
            list(map(matrix, shapes, terms)),
            [x.system for x in members if x.system],
        )
        E = None
        if any(each.E is not None for each in systems):
            masses = [
                each.E or identity(each.order, like=parts[:1]) for each in systems
            ]
            corners = np.cumsum([0, systems[0].order]).tolist()
            E = blocks(
                (n, n),
                *((x, at, at, 1.0) for x, at in zip(masses, corners, strict=False)),
            )
        jumps = [t for each in systems for t in each.breakpoints]
        return LTVSystem(*parts, E=E, t0=like.t0, t1=like.t1, breakpoints=jumps, **ends)


def _diagonal(
    members: tuple[_Member, _Member], terms: list[Term], steps: int
) -> Diagonal | None:
    """Diagonal members that do not drive one another keep a diagonal `A`."""
    parts: list[Any] = [member.A for member in members if member.system]
    coupled = any(len(x[0]) > 1 and not any(map(is_zero, x[0])) for x in terms)
    if coupled or not all(isinstance(part, Diagonal) for part in parts):
        return None
    known = namespace_of(parts)
    rows = (steps,) * (max(part.values.ndim for part in parts) - 1)
    each = [known.broadcast_to(x.values, (*rows, x.values.shape[-1])) for x in parts]
    return Diagonal(known.concatenate(each, axis=-1))

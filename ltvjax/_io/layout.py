"""How a file's arrays are laid out: which axis is time, and what was squeezed."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .names import TIME_NAMES
from .variables import Refusal

# A way to read an array: the shape of its matrix, and its time axis if it has one.
Reading = tuple[tuple[int, int], str | None]

_MANY_TIMES = 8


class Layout(NamedTuple):
    readings: dict[str, Reading]
    length: int | None

    def wanted(self) -> dict[str, tuple[int, int]]:
        """The shape that each role must have, given those that fix the sizes."""
        shapes = {name: shape for name, (shape, _) in self.readings.items()}
        n, m = shapes.get("A", shapes.get("M", (0, 0)))[0], shapes.get("B", (0, 0))[1]
        p = shapes.get("C", shapes.get("Cv", (0, 0)))[0]
        direct = (n, n) if "M" in shapes else (p, m)
        return dict.fromkeys("AEMK", (n, n)) | dict(
            B=(n, m), C=(p, n), Cv=(p, n), D=direct
        )

    def axes(self) -> set[str]:
        """A vector of times has no first or last axis to speak of."""
        found = {axis for shape, axis in self.readings.values() if shape != (1, 1)}
        return found & {"first", "last"}  # pyright: ignore[reportReturnType]

    def meaning(self) -> tuple:
        """The same for layouts that differ only where no number would move."""
        return self.length, *(
            shape
            if self.length == 1
            else (shape, axis if shape != (1, 1) else bool(axis))
            for shape, axis in self.readings.values()
        )

    def tables(self) -> int:
        return sum(axis is not None for _, axis in self.readings.values())

    def would_fit(self, role: str, value: object) -> bool:
        return any(
            shape == self.wanted()[role] for shape, _ in _readings(value, self.length)
        )


def _readings(value: Any, count: int | None) -> list[Reading]:
    def shapes(dims: tuple[int, ...]) -> set[tuple[int, int]]:
        if len(dims) > 2:
            return set()
        if len(dims) == 2 and 1 not in dims:
            return {(dims[0], dims[1])}
        size = int(np.prod(dims))
        return {(size, 1), (1, size)}

    if isinstance(value, list):
        return [
            (shape, "list") for shape in shapes(value[0].shape) if len(value) == count
        ]
    dims = value.shape
    found: list[Reading] = [(shape, None) for shape in shapes(dims)]
    if len(dims) == 3 and dims[-1] == 1 and dims[0] != count:
        found += [(shape, None) for shape in shapes(dims[:2])]
    if dims and dims[0] == count:
        found += [(shape, "first") for shape in shapes(dims[1:])]
    if len(dims) > 1 and dims[-1] == count:
        found += [(shape, "last") for shape in shapes(dims[:-1])]
    return found


def is_table(value: Any) -> bool:
    return isinstance(value, list) or sum(size > 1 for size in value.shape) > 2


def step_counts(matrices: dict[str, Any]) -> list[int | None]:
    """For a discrete model with no time vector, the lengths its stacks may have."""
    stacks = [x for x in matrices.values() if isinstance(x, list) or x.ndim == 3]
    ends = {
        k for x in stacks for k in ([len(x)] if isinstance(x, list) else x.shape[::2])
    }
    return [*ends] or [None]


def settle(
    matrices: dict[str, Any], counts: list[int | None], time_axis: str | None
) -> Layout:
    """The one way to read all the arrays in which their shapes fit together."""
    if sum(size > 1 for size in getattr(matrices.get("A"), "shape", ())) > 3:
        raise Refusal(
            f"A has the shape {matrices['A'].shape}, as a grid of linearisations does. "
            "Read it with scipy.io.loadmat, move the grid's axes first with "
            "np.moveaxis, and pass it to ltvjax.lpv_from_grid. `save` then writes a "
            "plant that `load` and the command take."
        )
    for name in (
        name for name, x in matrices.items() if counts == [None] and is_table(x)
    ):
        raise Refusal(
            f"{name} is a table over time, but there is no time vector "
            f"({', '.join(TIME_NAMES[:4])}) and no sample time Ts."
        )
    fitting = []
    for count in counts:
        for choice in itertools.product(
            *(_readings(x, count) for x in matrices.values())
        ):
            layout = Layout(dict(zip(matrices, choice, strict=True)), count)
            fits = all(layout.wanted()[k] == x[0] for k, x in layout.readings.items())
            if fits and layout.axes() <= {time_axis or "first", time_axis or "last"}:
                fitting.append(layout)
    # Files keep time on one side, so a mixed reading is the last resort.
    fitting = [x for x in fitting if len(x.axes()) < 2] or fitting
    # An axis as long as a long time vector is time, not that many inputs or outputs.
    if time_axis or max(count or 0 for count in counts) >= _MANY_TIMES:
        fitting = [x for x in fitting if x.tables() == max(map(Layout.tables, fitting))]
    if len({layout.meaning() for layout in fitting}) == 1:
        return fitting[0]
    found = ", ".join(
        f"{name} {(len(v), *v[0].shape) if isinstance(v, list) else v.shape}"
        for name, v in matrices.items()
    )
    found += (
        f", and {counts[0]} times"
        if len(counts) == 1 and counts[0]
        else ", and no time vector"
    )
    if not fitting:
        raise Refusal(f"The shapes don't fit together: {found}.")
    if {"first", "last"} <= {axis for x in fitting for _, axis in x.readings.values()}:
        raise Refusal(
            f"The shapes ({found}) leave it ambiguous which axis is time. Pass "
            "time_axis='first' or 'last', or --time-axis on the command line."
        )
    raise Refusal(
        f"The shapes ({found}) leave it ambiguous which arrays vary in time. Pass "
        "time_axis='first' or 'last' (--time-axis) if all that could do, or save a D."
    )

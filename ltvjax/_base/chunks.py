"""A recursion in chunks: all chunks take their steps at once, and are then joined.

One chunk is the sequential form. It does the least work, and so suits a compiled CPU.
An accelerator, and NumPy on small matrices, pay for each turn of a loop instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from .engine import engine, platform, xp
from .loops import scan

_Value = TypeVar("_Value")

# The steps of a chunk on an accelerator. Shorter ones would need more levels of
# joining, and their sweeps would lag behind a whole sweep.
SIZE = 16
# Under NumPy, matrices up to this size cost less than a turn of Python's loop.
SMALL, _HOST_SIZE = 32, 4
# Chunks take two or three turns for each of their steps, so they pay past this many.
_FEWEST = 3


class Chunks(NamedTuple):
    """`steps` steps, `size` to a chunk. With one chunk, arrays get no axis for it."""

    steps: int
    size: int

    @classmethod
    def of(cls, steps: int, side: int | None = None) -> "Chunks":
        """The present engine's.

        A linear recursion, whose result is the same in any chunks, gives the `side` of
        the matrices that it works on. Diagonal ones have side one, and join at no cost.
        """
        if engine().on_host:
            small = side is not None and side <= SMALL
            return cls._if_they_pay(steps, _HOST_SIZE if small else steps)
        return cls._if_they_pay(steps, SIZE) if side == 1 else cls.compiled(steps)

    @classmethod
    def compiled(cls, steps: int) -> "Chunks":
        """Those of compiled code, on the platform where JAX will put it."""
        return cls._if_they_pay(steps, steps if platform() == "cpu" else SIZE)

    @classmethod
    def _if_they_pay(cls, steps: int, size: int) -> "Chunks":
        return cls(steps, size if steps > _FEWEST * size else steps)

    @property
    def number(self) -> int:
        return -(-self.steps // max(self.size, 1))

    @property
    def are_several(self) -> bool:
        return self.number > 1

    def split(self, items: _Value) -> _Value:
        """`(steps, ...)` as `(size, number, ...)`, with zeros after the last step."""

        def cut(x: Any) -> Any:
            if missing := self.number * self.size - self.steps:
                x = xp.concatenate([x, xp.zeros((missing, *x.shape[1:]), x.dtype)])
            return x.reshape(self.number, self.size, *x.shape[1:]).swapaxes(0, 1)

        return jax.tree.map(cut, items) if self.are_several else items

    def merged(self, items: _Value) -> _Value:
        """The inverse of `split`."""

        def join(x: Any) -> Any:
            whole = x.swapaxes(0, 1).reshape(self.number * self.size, *x.shape[2:])
            return whole[: self.steps]

        return jax.tree.map(join, items) if self.are_several else items

    def scan(
        self, step: Callable[[Any, Any], tuple], starts: PyTree, items: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The states that end the chunks, and every step's output."""
        ends, outputs = scan(step, starts, self.split(items))
        return ends, self.merged(outputs)

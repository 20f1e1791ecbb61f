"""What every reader gives: a file's variables, listed before any is loaded."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

MAX_ENTRIES = 2**28
# A sparse matrix costs memory for each row and column, however empty it is.
MAX_SPARSE_AXIS = 2**24
# The structs within structs that are searched for a model.
DEEPEST_STRUCT = 4


class Refusal(ValueError):
    """Our own verdict on a file, as opposed to an error of the library reading it."""


class Variable(NamedTuple):
    """`load` gives an array, a sparse matrix, a string, or a list of matrices.

    `shape` is `None` for what holds no numbers or can't be read, and `kind` then says
    what it is. The name of a struct's field is `struct.field`. `origin` says where
    the variable was found, if its name does not. A `note` is passed on to the user.
    """

    shape: tuple[int, ...] | None
    load: Callable[[], Any]
    kind: str = "numbers"
    origin: str = ""
    note: str = ""

    @classmethod
    def of(cls, value: Any) -> "Variable":
        if isinstance(value, str):
            return cls(None, lambda: value, "text")
        shape = (len(value),) if isinstance(value, list) else value.shape
        return cls(
            shape, lambda: value, "samples" if isinstance(value, list) else "numbers"
        )

    @classmethod
    def unreadable(cls, name: str, kind: str, advice: str = "") -> "Variable":
        def refuse() -> Any:
            raise Refusal(f"{name} is {kind}, which can't be read. {advice}".strip())

        return cls(None, refuse, kind)

    @property
    def is_scalar(self) -> bool:
        return self.shape is not None and math.prod(self.shape) == 1

    @property
    def is_empty(self) -> bool:
        return self.shape is not None and 0 in self.shape


Variables = dict[str, Variable]

OBJECT, CLOSED_STRUCT = "a MATLAB object", "a struct"
EXPORT_ADVICE = (
    "Only MATLAB can open an object such as an ss model. Export its matrices instead: "
    "[A, B, C, D, E, Ts] = dssdata(sys); "
    "save('model.mat', 'A', 'B', 'C', 'D', 'E', 'Ts')"
)


def matlab_object(name: str) -> Variable:
    return Variable.unreadable(name, OBJECT, EXPORT_ADVICE)


def function_handle(name: str) -> Variable:
    advice = "Evaluate it at the times t, and save the stack of matrices."
    return Variable.unreadable(name, "a function handle", advice)


@contextmanager
def damage_named(expected: str) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every kind, and all mean that."""
    try:
        yield
    except (Refusal, PermissionError):
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise Refusal(
            f"It is truncated, damaged or not {expected} ({cause})."
        ) from error


def require_within_limit(name: str, shape: Iterable[int]) -> None:
    """`shape` is that of a dense array, or the counts that a sparse one stores."""
    if (entries := math.prod(map(int, shape))) > MAX_ENTRIES:
        raise Refusal(
            f"{name} claims {entries:,} entries, more than the size limit of "
            f"{MAX_ENTRIES:,} (2 GiB) for one variable."
        )


def require_sparse_shape(name: str, shape: Iterable[int]) -> None:
    if (longest := max(map(int, shape))) > MAX_SPARSE_AXIS:
        raise Refusal(
            f"{name} claims {longest:,} rows or columns, more than the size limit of "
            f"{MAX_SPARSE_AXIS:,} for a sparse matrix."
        )

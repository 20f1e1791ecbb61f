"""Counting what JAX compiles, and what a program must do in sequence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jax._src import compiler
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

FACTORISATIONS = "cholesky", "eigh", "geqrf", "householder_product", "lu", "qr", "svd"


@contextmanager
def compilations() -> Iterator[list[int]]:
    """The lines of HLO of each program that is handed to XLA, cached or not."""
    lines: list[int] = []
    original = compiler.compile_or_get_cached

    def counted(backend, module, *arguments, **keywords):
        lines.append(str(module).count("\n"))
        return original(backend, module, *arguments, **keywords)

    compiler.compile_or_get_cached = counted
    try:
        yield lines
    finally:
        compiler.compile_or_get_cached = original


def _lowered(equation: JaxprEqn, platform: str) -> list[Jaxpr]:
    """The programs inside an equation, less the branches for other platforms."""
    inner = list(jaxprs_in_params(equation.params))
    if choices := equation.params.get("branches_platforms"):
        own = [k for k, names in enumerate(choices) if names and platform in names]
        return [inner[own[0] if own else -1]]
    return inner


def _in_series(jaxpr: Jaxpr, platform: str, count: Callable[[str, int], int]) -> int:
    """`count(name, inside)` of each equation, as often as the loops round it turn."""
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = [_in_series(x, platform, count) for x in _lowered(equation, platform)]
        own = count(name, max(inner) if name == "cond" else sum(inner))
        if name == "while" and own:
            raise ValueError("The length of an adaptive loop is not known.")
        total += own * (equation.params["length"] if name == "scan" else 1)
    return total


def sequential_steps(jaxpr: Jaxpr, platform: str) -> int:
    """The iterations of all loops, in the branches that are lowered for `platform`."""

    def count(name: str, inside: int) -> int:
        return max(inside, name in ("scan", "while"))

    return _in_series(jaxpr, platform, count)


def factorisations_in_series(jaxpr: Jaxpr, platform: str) -> int:
    """A stack counts as one, and every iteration is taken to run."""
    return _in_series(jaxpr, platform, lambda name, n: n + (name in FACTORISATIONS))


def factorisations(jaxpr: Jaxpr, platform: str) -> Iterator[tuple[str, tuple]]:
    """The name of each, and the shape of its stack of matrices."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in FACTORISATIONS:
            yield equation.primitive.name, equation.invars[0].aval.shape
        for inner in _lowered(equation, platform):
            yield from factorisations(inner, platform)

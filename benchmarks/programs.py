"""Counting what JAX compiles, and what a program must do in sequence."""

from collections.abc import Iterator
from contextlib import contextmanager

from jax._src import compiler
from jax.extend.core import Jaxpr, jaxprs_in_params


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


def sequential_steps(jaxpr: Jaxpr, platform: str) -> int:
    """The iterations of all loops, in the branches that are lowered for `platform`."""
    total = 0
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if choices := equation.params.get("branches_platforms"):
            own = [k for k, names in enumerate(choices) if names and platform in names]
            inner = [inner[own[0] if own else -1]]
        if equation.primitive.name == "while":
            raise ValueError("The length of an adaptive loop is not known.")
        within = sum(sequential_steps(each, platform) for each in inner)
        is_loop = equation.primitive.name == "scan"
        total += equation.params["length"] * max(within, 1) if is_loop else within
    return total

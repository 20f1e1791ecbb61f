"""Turning a function of arrays into one program, on the engines that compile."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
from jax.sharding import Mesh

from .engine import Engine, engine, platform, running_on, to_engine
from .precision import is_traced

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def compiled(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run `function` under `jit` on either engine: it needs autodiff, or diffrax."""

    def traceable(mesh: Mesh | None, _: str, *args: Any, **kwargs: Any) -> _Value:
        with running_on(Engine(mesh=mesh)):
            return function(*args, **kwargs)

    traceable.__name__ = function.__name__
    nested = eqx.filter_jit(traceable)

    @functools.cache
    def outermost() -> Callable[..., _Value]:
        options: dict[str, Any] = {"compiler_options": compiler_options()}
        return eqx.filter_jit(traceable, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Value:
        jitted = nested if is_traced((args, kwargs)) else outermost()
        # The form depends on the platform, so that is part of the program's key.
        found = jitted(engine().mesh, platform(), *args, **kwargs)
        return to_engine(jax.block_until_ready(found))

    return cast(Callable[_Arguments, _Value], call)


def kernel(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """A pure function of arrays: one program under JAX, and plain calls on the host."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Value:
        at_once = engine().on_host and not engine().offloads
        return (function if at_once else program)(*args, **kwargs)

    return cast(Callable[_Arguments, _Value], call)


@functools.cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator, where it exists: as good, and quicker to run."""
    known = jax.__version__.startswith("0.10.")
    return {"xla_cpu_use_fusion_emitters": False} if known else {}

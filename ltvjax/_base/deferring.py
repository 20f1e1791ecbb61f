"""Functions that are traced only if a device turns out to need them.

`platform_dependent` traces and differentiates every branch, and then lowers one. A
parallel scan is a long program, so on a CPU that would triple the time of tracing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_deferred = Primitive("ltvjax_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which has the results of the traced function `like`.

    All are trees of inexact arrays, and `function` closes over none.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    results = _deferred.bind(*leaves, function=flat, types=tuple(like.jaxpr.out_avals))
    return jax.tree.unflatten(jax.tree.structure(like.out_info), results)


def _of_some(function: Callable, arguments: Sequence, which: list[int]) -> Callable:
    """`function` of the arguments in the places `which`, with the others held."""

    def held(*some: Any) -> list[Any]:
        given = dict(zip(which, some, strict=True))
        return list(function(*(given.get(k, x) for k, x in enumerate(arguments))))

    return held


def _jvp(primals: Sequence, tangents: Sequence, *, function: Any, types: tuple) -> Any:
    moving = [k for k, change in enumerate(tangents) if type(change) is not ad.Zero]

    def pushed(*both: Any) -> list[Any]:
        point, changes = both[: len(primals)], both[len(primals) :]
        some = tuple(point[k] for k in moving)
        return jax.jvp(_of_some(function, point, moving), some, changes)[1]

    changes = (tangents[k] for k in moving)
    return (
        _deferred.bind(*primals, function=function, types=types),
        _deferred.bind(*primals, *changes, function=pushed, types=types),
    )


def _transpose(pulls: Sequence, *arguments: Any, function: Any, types: tuple) -> list:
    linear = [k for k, x in enumerate(arguments) if ad.is_undefined_primal(x)]
    point = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if k in linear else x
        for k, x in enumerate(arguments)
    ]
    count = len(point)

    def pulled(*both: Any) -> list[Any]:
        some = (both[k] for k in linear)
        pull = jax.vjp(_of_some(function, both[:count], linear), *some)[1]
        return list(pull(list(both[count:])))

    results = _deferred.bind(
        *point,
        *map(ad.instantiate_zeros, pulls),
        function=pulled,
        types=tuple(arguments[k].aval for k in linear),
    )
    return [results[linear.index(k)] if k in linear else None for k in range(count)]


def _batch(arguments: Sequence, axes: Sequence, *, function: Any, types: tuple) -> Any:
    pairs = zip(arguments, axes, strict=True)
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    results = _deferred.bind(
        *arguments,
        function=jax.vmap(function, tuple(axes)),
        types=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in types),
    )
    return results, [0] * len(results)


def _called(*arguments: Any, function: Any, types: tuple) -> list[Any]:
    return function(*arguments)


_deferred.def_impl(_called)
_deferred.def_abstract_eval(lambda *arguments, function, types: types)
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
mlir.register_lowering(_deferred, mlir.lower_fun(_called, multiple_results=True))

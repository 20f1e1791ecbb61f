"""A system sampled on a grid: the discrete-time model that reductions work on."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._linalg import compress
from .dynamics import Dynamics
from .panel import cross

_Value = TypeVar("_Value")


class Cells(eqx.Module):
    """For each cell, the transition matrix and the factors described in `Panel`.

    When `backward` is set these stand for the dual system: the same arrays, read
    from last to first with `F` transposed. Values at nodes stay in forward order.
    """

    F: Float[Array, "cells n n"]
    G: Float[Array, "cells n inputs"]
    H: Float[Array, "cells n outputs"]
    backward: bool = eqx.field(static=True, default=False)

    def dual(self) -> "Cells":
        return Cells(self.F, self.H, self.G, not self.backward)

    def transition(self) -> Array:
        return self.F.mT if self.backward else self.F

    def entering(self, at_nodes: Array) -> Array:
        """For each cell, the value at the node where the state enters it."""
        return at_nodes[1:] if self.backward else at_nodes[:-1]

    def leaving(self, at_nodes: Array) -> Array:
        return at_nodes[:-1] if self.backward else at_nodes[1:]

    def march(
        self,
        step: Callable[[Array, "Cells", Any], Array],
        start: Array,
        data: Any = None,
    ) -> Float[Array, "nodes ..."]:
        """The state at every node, from `step(state, cell, data[k])`."""

        def body(state: Array, inputs: tuple) -> tuple[Array, Array]:
            state = step(state, *inputs)
            return state, state

        _, states = jax.lax.scan(body, start, (self, data), reverse=self.backward)
        return jnp.concatenate(
            [states, start[None]] if self.backward else [start[None], states]
        )

    def factors(self) -> Float[Array, "nodes n n"]:
        """Square factors of the reachability Gramian at the nodes."""
        return self.march(
            lambda L, cell, _: compress(jnp.hstack([cell.transition() @ L, cell.G])),
            jnp.zeros_like(self.F[0]),
        )

    def projected(self, V: Array, W: Array) -> "Cells":
        """The sampled model that is squeezed onto these bases at every node."""
        return Cells(
            W[1:].mT @ (self.F @ V[:-1]), W[1:].mT @ self.G, V[:-1].mT @ self.H
        )

    def merged(self) -> tuple["Cells", Array]:
        """The cells joined in pairs, and the energy that then lies inside a cell."""
        first, second = (jax.tree.map(lambda x, k=k: x[k::2], self) for k in (0, 1))
        pairs = Cells(
            second.F @ first.F,
            jnp.concatenate([second.F @ first.G, second.G], axis=-1),
            jnp.concatenate([first.H, first.F.mT @ second.H], axis=-1),
        )
        return pairs, jnp.sum((second.H.mT @ first.G) ** 2)

    def cross_gramian(self, other: "Cells") -> Float[Array, "nodes n r"]:
        """The paper's `X`, with `other` as the reduced model."""
        return self.march(
            lambda X, a, b: a.transition() @ X @ b.transition().T + a.G @ b.G.T,
            jnp.zeros((self.F.shape[-1], other.F.shape[-1])),
            other,
        )


def sample(
    dynamics: Dynamics,
    nodes: Float[Array, " nodes"],
    depth: int,
    mesh: Mesh | None = None,
) -> Cells:
    """Cross every cell of the grid. A repeated node gives a cell that does nothing."""

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def one(edges: tuple[Array, Array]) -> Cells:
        panel = cross(dynamics, *edges, cells=1, depth=depth, moments=3, samples=3)
        return Cells(panel.F[0], panel.G[0], panel.H[0])

    return each(one, (nodes[:-1], nodes[1:]), mesh, together=dynamics.sizes[0] <= 8)


def each(
    function: Callable[[Any], _Value],
    items: Any,
    mesh: Mesh | None = None,
    together: bool = False,
) -> _Value:
    """Map over independent cells or nodes, shared out among the devices of `mesh`.

    One at a time keeps large matrices in the cache; tiny ones go `together`.
    """

    def apply(share: Any) -> _Value:
        return jax.vmap(function)(share) if together else jax.lax.map(function, share)

    if mesh is None:
        return apply(items)
    count = len(jax.tree.leaves(items)[0])
    filled = jnp.minimum(jnp.arange(count + -count % mesh.size), count - 1)
    split = PartitionSpec(mesh.axis_names)
    results = jax.shard_map(
        apply,
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(jax.tree.map(lambda x: x[filled], items))
    results = jax.lax.with_sharding_constraint(
        results, NamedSharding(mesh, PartitionSpec())
    )
    return jax.tree.map(lambda x: x[:count], results)

"""A sequence in input-normal coordinates, and distances from it by products alone.

With `P = L Lᴴ`, the QR `[F L, G] = L₊ [Fn, Gn]` gives a sequence `(Fn, Gn, Lᴴ H)` with
the same response, whose reachability Gramian is `I` at every node. A reduced state is
then `Z` times the normal state, plus a part with the Gramian `S` that is uncorrelated
with it. So `Pr = Z Zᴴ + S`, and the squared error needs no subtraction of norms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._base.compiling import kernel
from .._base.engine import rounding, xp
from .._base.linalg import adjoint, beside, ratio, root, span, squares, svd, widened
from .._base.precision import Array, Scalar
from .._base.trees import assigned
from .gramians import cross_gramian, factor_recursion
from .recursion import Products
from .sequence import Sequence, moved


@kernel
def input_normal(sequence: Sequence) -> Sequence:
    """The same response from a sequence whose `[F, G]` have orthonormal rows."""
    n, (recursion, _) = sequence.order, factor_recursion((sequence,))
    chunks = recursion.chunks

    def split(wide: Array) -> tuple[Array, Array]:
        rotation = span(adjoint(wide))
        return wide @ rotation, adjoint(rotation)

    def step(L: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        after, rows = split(beside(moved(cell[0], L), cell[1]))
        return after, (after, rows, adjoint(L) @ cell[2])

    first, start = split(widened(sequence.start, n))
    starts = recursion.starts(first)
    ends, (L, rows, H) = chunks.scan(step, starts, tuple(sequence.steps))
    if chunks.are_several:
        # A chunk's last step leads into the coordinates in which the next one starts.
        seams = chunks.size * np.arange(1, chunks.number) - 1
        rows = assigned(rows, seams, _rotation(ends[:-1], starts[1:]) @ rows[seams])
    end = adjoint(L[-1]) @ sequence.end
    return Sequence(rows[..., :n], rows[..., n:], H, start, end)


def _rotation(one: Array, other: Array) -> Inexact[Array, "... n n"]:
    """The unitary `U` with `one = other U`, for two factors of the same Gramian.

    Each is `√P` times its polar factor. That loses no digits where `P` is singular, and
    with the rows scaled alike none to the units of the states. A row whose two lengths
    differ is mostly rounding, and must not have a say.
    """
    first, second = (root(squares(x, -1))[..., None] for x in (one, other))
    doubt = ratio(first - second, first + second) ** 2 / rounding()
    scales = ratio(1.0, (first + second) * (1 + doubt))
    left, _, right = svd(xp.stack([one * scales, other * scales]))
    polar = left @ adjoint(right)
    return adjoint(polar[1]) @ polar[0]


def periodic_normal(sequence: Sequence) -> Sequence:
    """`input_normal` for a steady sequence, whose last coordinates are the first's.

    Both are factors of one Gramian, so they differ by a rotation.
    """
    n = sequence.order
    # With the identity as its final outputs, the normal form returns its last factor.
    F, G, H, start, last = input_normal(
        sequence._replace(end=xp.eye(n, dtype=sequence.G.dtype))
    )
    turn = _rotation(adjoint(last), widened(sequence.start, n) @ adjoint(start))
    F, G = (xp.concatenate([x[:-1], turn @ x[-1:]]) for x in (F, G))
    return Sequence(F, G, H, G[0, :, :0], G[0, :, :0])


class Correlation(NamedTuple):
    """A reduced sequence against a normal one. The paper's `X` is `Zᴴ`."""

    normal: Sequence
    reduced: Sequence
    Z: Inexact[Array, "nodes r n"]
    S: Inexact[Array, "nodes r r"]
    N: Inexact[Array, "steps r n+inputs"]

    @classmethod
    def between(
        cls,
        normal: Sequence,
        reduced: Sequence,
        increments: tuple[Array, Array] | None = None,
        products: Products = (),
    ) -> "Correlation":
        """`Z₊ = [Fr Z, Gr] [Fn, Gn]ᴴ` and `S₊ = Fr S Frᴴ + N Nᴴ`.

        The residual is `N = [Fr Z, Gr] − Z₊ [Fn, Gn]`. `products` are the normal
        form's. Given the `increments` of two monodromies, both are the steady ones.
        """
        start = widened(reduced.start, normal.start.shape[-1])
        reduced = reduced._replace(start=start).promoted(normal)
        own = increments and (increments[1], increments[1])
        Z = adjoint(cross_gramian(normal, reduced, products, increments))
        N = beside(
            moved(reduced.F, Z[:-1]) - Z[1:] @ normal.F, reduced.G - Z[1:] @ normal.G
        )
        residual = reduced._replace(G=N, start=reduced.start - Z[0] @ normal.start)
        return cls(normal, reduced, Z, cross_gramian(residual, residual, (), own), N)

    @property
    def Pr(self) -> Inexact[Array, "nodes r r"]:
        return self.Z @ adjoint(self.Z) + self.S

    def squared_error(self) -> Scalar:
        """`J = Σ ‖Hn − Zᴴ Hr‖² + tr(Hrᴴ S Hr)`."""
        return self.by_column().sum()

    def by_column(self, alone: bool = False) -> Float[Array, " columns+1"]:
        """The share of `J` in each column of `H`, and then in the final outputs.

        For the reduced sequence `alone`, they are the shares of its squared norm.
        """
        normal, reduced, Z, S, _ = self

        def seen(Hn: Array, Hr: Array, Z: Array, S: Array) -> Array:
            correlated = adjoint(Z) @ Hr if alone else Hn - adjoint(Z) @ Hr
            return squares(correlated, -2) + xp.real(Hr.conj() * (S @ Hr)).sum(axis=-2)

        final = seen(normal.end, reduced.end, Z[-1], S[-1]).sum()
        return xp.append(seen(normal.H, reduced.H, Z[:-1], S[:-1]).sum(axis=0), final)

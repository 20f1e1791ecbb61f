"""A sequence in input-normal coordinates, and distances from it by products alone.

With `P = L Lᴴ`, the QR `[F L, G] = L₊ [Fn, Gn]` gives a sequence `(Fn, Gn, Lᴴ H)` with
the same response, whose reachability Gramian is `I` at every node. A reduced state is
then `Z` times the normal state, plus a part with the Gramian `S` that is uncorrelated
with it. So `Pr = Z Zᴴ + S`, and the squared error needs no subtraction of norms.
"""

from typing import NamedTuple

from jaxtyping import Inexact

from .._base.engine import kernel, scan, xp
from .._base.linalg import adjoint, beside, span, squares, svd, widened
from .._base.precision import Array, Scalar
from .gramians import cross_gramian
from .periodic import monodromy, steady_cross_gramian
from .sequence import Sequence, moved


@kernel
def input_normal(sequence: Sequence) -> Sequence:
    """The same response from a sequence whose `[F, G]` have orthonormal rows."""
    n = sequence.order

    def split(wide: Array) -> tuple[Array, Array]:
        rotation = span(adjoint(wide))
        return wide @ rotation, adjoint(rotation)

    def step(L: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        F, G, H = cell
        after, rows = split(beside(moved(F, L), G))
        return after, (rows[:, :n], rows[:, n:], adjoint(L) @ H)

    first, start = split(widened(sequence.start, n))
    last, (F, G, H) = scan(step, first, tuple(sequence.steps))
    return Sequence(F, G, H, start, adjoint(last) @ sequence.end)


def periodic_normal(sequence: Sequence) -> Sequence:
    """`input_normal` for a steady sequence, whose last coordinates are the first's.

    Both are factors of one Gramian, so they differ by a rotation.
    """
    n = sequence.order
    # With the identity as its final outputs, the normal form returns its last factor.
    F, G, H, start, last = input_normal(
        sequence._replace(end=xp.eye(n, dtype=sequence.G.dtype))
    )
    left, _, right = svd(start @ adjoint(widened(sequence.start, n)) @ adjoint(last))
    turn = left @ adjoint(right)
    F, G = (xp.concatenate([x[:-1], turn @ x[-1:]]) for x in (F, G))
    return Sequence(F, G, H, G[0, :, :0], G[0, :, :0])


class Correlation(NamedTuple):
    """A reduced sequence against a normal one. The paper's `X` is `Zᴴ`."""

    normal: Sequence
    reduced: Sequence
    Z: Inexact[Array, "nodes r n"]
    S: Inexact[Array, "nodes r r"]

    @classmethod
    def between(
        cls, normal: Sequence, reduced: Sequence, M: Array | None = None
    ) -> "Correlation":
        """`Z₊ = [Fr Z, Gr] [Fn, Gn]ᴴ` and `S₊ = Fr S Frᴴ + N Nᴴ`.

        The residual is `N = [Fr Z, Gr] − Z₊ [Fn, Gn]`. Given the `monodromy` `M`
        of a periodic normal form, both are the steady ones.
        """
        start = widened(reduced.start, normal.start.shape[-1])
        reduced = reduced._replace(start=start).promoted(normal)
        Mr = None if M is None else monodromy(reduced.F)

        def gramian(first: Sequence, second: Sequence, M2: Array | None) -> Array:
            if Mr is None or M2 is None:
                return cross_gramian(first, second)
            return steady_cross_gramian(first, second, Mr, M2)

        Z = gramian(reduced, normal, M)
        reached = beside(moved(reduced.F, Z[:-1]), reduced.G)
        residual = reduced._replace(
            G=reached - Z[1:] @ beside(normal.F, normal.G),
            start=reduced.start - Z[0] @ normal.start,
        )
        return cls(normal, reduced, Z, gramian(residual, residual, Mr))

    @property
    def Pr(self) -> Inexact[Array, "nodes r r"]:
        return self.Z @ adjoint(self.Z) + self.S

    def squared_error(self) -> Scalar:
        """`J = Σ ‖Hn − Zᴴ Hr‖² + tr(Hrᴴ S Hr)`."""
        normal, reduced, Z, S = self

        def seen(Hn: Array, Hr: Array, Z: Array, S: Array) -> Scalar:
            return squares(Hn - adjoint(Z) @ Hr) + xp.real(Hr.conj() * (S @ Hr)).sum()

        final = seen(normal.end, reduced.end, Z[-1], S[-1])
        return seen(normal.H, reduced.H, Z[:-1], S[:-1]) + final

"""A constant model of a stable system, and the step that lowers its H2 error.

A model is kept *input-normal*: `Ar + Arᴴ + Br Brᴴ = 0`, so that it is stable and its
Gramian `Pr` is the identity. With `A X + X Arᴴ + B Brᴴ = 0`, the best output matrix is
then `Cr = C X`. What is left of the system is `(A, B − X Br, C)`, up to a factor that
keeps norms. So with `Q = R Rᴴ` the squared error is a sum of squares,

    J = ‖Rᴴ (B − X Br)‖².
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from ..._base.engine import rounding
from ..._base.linalg import adjoint, squares
from ..._base.precision import Array
from ..iteration import Iteration, Record

Matrix = Inexact[Array, "_ _"]

# A Gramian whose eigenvalues span less than this has given its factor in full. Each
# pass takes up to fourteen decades off a wider span.
_WELL_CONDITIONED, _PASSES = 1e-4, 4
# A step is halved at most so many times.
_HALVINGS = 6


class Side(NamedTuple):
    """`A` and `B` of a system or of its dual. `A` or `Aᴴ` is in Schur's form."""

    A: Inexact[Array, "n n"]
    B: Inexact[Array, "n m"]
    is_dual: bool = False

    def cross_gramian(self, Ar: Matrix, Br: Matrix) -> Inexact[Array, "n r"]:
        """The solution of `A X + X Arᴴ + B Brᴴ = 0` (Bartels and Stewart)."""
        S, Z = schur(Ar)
        solve: Any = scipy.linalg.get_lapack_funcs("trsyl", (self.A, S))
        T, form = (adjoint(self.A), "C") if self.is_dual else (self.A, "N")
        X, scale, _ = solve(T, S, -self.B @ (adjoint(Br) @ Z), form, "C")
        return X @ adjoint(Z) / scale


class Fit(NamedTuple):
    """An input-normal model. The next step goes this `share` of TSIA's way."""

    A: Inexact[Array, "r r"]
    B: Inexact[Array, "r m"]
    X: Inexact[Array, "n r"]
    record: Record
    share: Any = 1.0


class Target(NamedTuple):
    """A stable system, with a factor `R` of its observability Gramian."""

    inputs: Side
    outputs: Side
    R: Inexact[Array, "n n"]

    @property
    def C(self) -> Inexact[Array, "p n"]:
        return adjoint(self.outputs.B)

    def left_by(self, fit: Fit) -> Inexact[Array, "n m"]:
        return self.inputs.B - fit.X @ fit.B

    def fitted(self, A: Matrix, B: Matrix) -> Fit | None:
        """The best model with these `A` and `B`, unless they are unstable."""
        if (normal := input_normal(A, B)) is None:
            return None
        A, B, _ = normal
        X = self.inputs.cross_gramian(A, B)
        J = squares(adjoint(self.R) @ (self.inputs.B - X @ B))
        return Fit(A, B, X, Record(J, {}))

    def left_basis(self, fit: Fit) -> tuple[Matrix, Matrix] | None:
        """`Y T⁻ᴴ` and `T`, where `Qr = T Tᴴ`; unless a state is never seen."""
        if (dual := input_normal(adjoint(fit.A), adjoint(self.C @ fit.X))) is None:
            return None
        return self.outputs.cross_gramian(*dual[:2]), dual[2]


def schur(A: Matrix) -> tuple[Any, Any]:
    return scipy.linalg.schur(A, check_finite=False)[:2]


def input_normal(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix, Matrix] | None:
    """`T⁻¹ A T`, `T⁻¹ B` and `T`, where `P = T Tᴴ`. Or `None`, if there is no `T`."""
    whole = np.eye(len(A))
    for _ in range(_PASSES):
        if not np.isfinite(A).all():
            return None
        A, Z = schur(A)
        B = adjoint(Z) @ B
        if not np.real(A.diagonal()).max() < 0:
            return None
        values, U = np.linalg.eigh(Side(A, B).cross_gramian(A, B))
        if not values[-1] > 0:
            return None
        roots = np.sqrt(np.maximum(values, 100 * rounding() * values[-1]))
        A, B = (
            adjoint(U) @ A @ U * roots / roots[:, None],
            adjoint(U) @ B / roots[:, None],
        )
        whole = whole @ Z @ U * roots
        if values[0] > _WELL_CONDITIONED * values[-1]:
            return (A - adjoint(A) - B @ adjoint(B)) / 2, B, whole
    return None


class DescendingTSIA(Iteration):
    """TSIA for the system `α H + (1 − α) Hr`, with `α` halved until the error falls.

    At `α = 1` this is IRKA's step, which may overshoot or lose stability. A short one
    can't, as it follows the gradient (Mlinarić, Beattie, Drmač and Gugercin, "IRKA is a
    Riemannian gradient descent method", 2024).
    """

    def init(self, problem: Target, start: Fit) -> Fit:
        return start

    def step(self, problem: Target, state: Fit) -> Fit:
        if (left := problem.left_basis(state)) is None:
            return state
        (Y, T), (A, B, _), r = map(adjoint, left), problem.inputs, len(state.A)
        # Each holds `E`, `E Ar` and `E Br`: the projection, and the model as it is.
        projection = np.hstack([Y @ state.X, Y @ A @ state.X, Y @ B])
        present = np.hstack([T, T @ state.A, T @ state.B])
        sizes = np.linalg.norm(T, axis=1, keepdims=True)
        for share in state.share / 2.0 ** np.arange(_HALVINGS):
            blend = (share * projection + (1 - share) * present) / sizes
            model = np.linalg.lstsq(blend[:, :r], blend[:, r:], 0.0)[0]
            found = problem.fitted(model[:, :r], model[:, r:])
            if found is not None and found.record.cost < state.record.cost:
                return found._replace(share=min(2 * share, 1.0))
        return state

    def finish(self, problem: Target, state: Fit) -> Fit:
        return state

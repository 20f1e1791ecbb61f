"""A stable constant system in the coordinates of the search, and the way back.

The system is balanced, which removes its units and the modes that no port touches. A
discrete one then becomes continuous, by a map that keeps orders and H2 norms:

    Ac = (A + I)⁻¹ (A − I),    Bc = √2 (A + I)⁻¹ B,    Cc = C.
"""

import numpy as np

from ..._base.linalg import adjoint
from ..._sequences.balancing import balanced
from ..._sequences.sequence import square
from ..constant.problem import ConstantModel, Matrices
from .fitting import Fit, Matrix, Side, Target, schur

# A state with this share of the largest Hankel value is left out. Its share of the norm
# is at most that times the root of the stiffness.
_WEAKEST = 1e-11


class Realisation:
    """`L` and `R` are factors of the system's Gramians."""

    def __init__(self, system: Matrices, L: Matrix, R: Matrix, is_discrete: bool):
        bases, self.is_discrete = balanced(square(L), square(R)), is_discrete
        self.order = int((bases.sigma > _WEAKEST * bases.sigma[0]).sum())
        bases = bases.leading(max(self.order, 1))
        self.V, self.W = map(np.asarray, bases.biorthogonal())
        self.system, self.sigma = system.projected(self.V, self.W), bases.sigma

    def truncated(self, order: int) -> ConstantModel:
        identity = np.eye(len(self.sigma))[:, :order]
        model = self.system.projected(identity, identity)
        return ConstantModel(model, self.V @ identity, self.W @ identity)

    def continuous(self, model: Matrices) -> tuple[Matrix, Matrix]:
        """`A` and `B` of the system, or of a model, as the search takes them."""
        A, B = (np.asarray(x, np.result_type(x, self.system.A)) for x in model[:2])
        if not self.is_discrete:
            return A, B
        undo = np.linalg.inv(A + np.eye(len(A)))
        return undo @ (A - np.eye(len(A))), np.sqrt(2) * undo @ B

    def target(self) -> tuple[Target, Matrix]:
        """And the rotation that took the balanced system to Schur's form."""
        (A, B), R = self.continuous(self.system), np.diag(np.sqrt(self.sigma))
        if self.is_discrete:
            R = (R + adjoint(self.system.A) @ R) / np.sqrt(2)
        T, Z = schur(A)
        outputs = Side(adjoint(T), adjoint(self.system.C @ Z), True)
        return Target(Side(T, adjoint(Z) @ B), outputs, adjoint(Z) @ R), Z

    def model_of(self, fit: Fit, target: Target, Z: Matrix) -> ConstantModel:
        """With the bases `X Pr⁻¹` and `Y Qr⁻¹`, which at an optimum project it."""
        identity, left = np.eye(len(fit.A)), target.left_basis(fit)
        Y, T = (fit.X, identity) if left is None else left
        A, B, X, Y = fit.A, fit.B, Z @ fit.X, Z @ Y
        if self.is_discrete:
            undo = np.linalg.inv(identity - A)
            A, B = undo @ (identity + A), np.sqrt(2) * undo @ B
            Y = np.linalg.solve(adjoint(self.system.A) + np.eye(len(Y)), Y)
            T = np.linalg.solve(adjoint(A) + identity, np.sqrt(2) * T)
        V, W = balanced(identity, T).biorthogonal(np.zeros(()))
        model = Matrices(A, B, self.system.C @ X).projected(V, W)
        Y = Y @ np.linalg.pinv(adjoint(X @ V) @ Y, 0.0)
        return ConstantModel(model, self.V @ X @ V, self.W @ Y)

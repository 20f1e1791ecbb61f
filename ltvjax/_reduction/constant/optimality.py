"""The conditions for a best constant model on a finite time (Proposition 1)."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Float

from ..._analysis.gramians import cross_gramians, gramians
from ..._base.calls import public
from ..._base.engine import working_on
from ..._base.precision import Array, as_array, epsilon, has_tracer
from ..._h2.norms import lti_h2_error
from ..._sampling.dynamics import to_dense
from ..._systems.checks import check_comparable, require_constant
from ..._systems.system import LTVSystem
from .problem import Matrices

# Beyond this ratio of the infinite to the finite Gramian, their terms cancel.
_CANCELLATION = 1e4


@public("Finding the residuals")
def optimality_residuals(
    system: LTVSystem, rom: LTVSystem, *, progress: bool | None = None
) -> tuple[Float[Array, "r r"], Float[Array, "r m"], Float[Array, "p r"]]:
    """The left-hand sides of the paper's Proposition 1, for two constant systems.

    They are half the gradients of `lti_h2_error(system, rom) ** 2` with respect to
    `Ar`, `Br` and `Cr`, and vanish at an optimum. The first needs two Sylvester
    equations; where those are singular, or the call is traced, it comes from
    autodiff instead. Initial states count as more columns of `Br`, and final outputs
    as more rows of `Cr`.

    Example:
        >>> lag = ltv.LTVSystem(-1.0, 1.0, 1.0, t0=0, t1=1)
        >>> max(abs(x).max().item() for x in ltv.optimality_residuals(lag, lag)) < 1e-9
        True
    """
    check_comparable(system, rom)
    for each in (system, rom):
        require_constant(each, "optimality_residuals")
    with working_on((system, rom)):
        found = [Matrices.of(to_dense(each).dynamics) for each in (system, rom)]
    (A, B, C), (Ar, Br, Cr) = jax.tree.map(as_array, found)
    ends, tau = [system.t0, system.t1], system.t1 - system.t0
    system, rom = (LTVSystem(*each, t0=ends[0], t1=ends[1]) for each in found)
    (X, Y), (Pr, Qr) = cross_gramians(system, rom, ends), gramians(rom, ends)
    X, Pr, Y, Qr = X[1], Pr[1], Y[0], Qr[0]
    others = Qr @ Br - Y.T @ B, Cr @ Pr - C @ X

    if not has_tracer(X):
        X_hat, P_hat = _sylvester(A, Ar, B @ Br.T), _sylvester(Ar, Ar, Br @ Br.T)
        if _tame(X_hat, X) and _tame(P_hat, Pr):
            # The paper prints a plus between these two terms.
            final = Cr @ _expm(Ar * tau) @ P_hat - C @ _expm(A * tau) @ X_hat
            _, frechet = jax.jvp(_expm, (Ar * tau,), (final.T @ Cr,))
            return Qr @ P_hat - Y.T @ X_hat - tau * frechet.T, *others

    def half_cost(Ar: Array) -> Array:
        moved = LTVSystem(Ar, Br, Cr, t0=system.t0, t1=system.t1)
        return lti_h2_error(system, moved) ** 2 / 2

    return jax.grad(half_cost)(Ar), *others


def _expm(A: Array) -> Array:
    return expm(A, max_squarings=64)


def _sylvester(A: Array, Ar: Array, forcing: Array) -> Array:
    """Solves `A X + X Arᵀ + forcing = 0`, by a shifted solve for each pole."""
    poles, modes = jnp.linalg.eig(Ar.T)
    columns = jax.lax.map(
        lambda pair: jnp.linalg.solve(A + pair[0] * jnp.eye(len(A)), -pair[1]),
        (poles, (forcing @ modes).T),
    )
    solution = jnp.linalg.solve(modes.T, columns).T.real
    return jnp.where(jnp.linalg.cond(modes) < epsilon() ** -0.3, solution, jnp.inf)


def _tame(infinite: Array, finite: Array) -> bool:
    return bool(jnp.abs(infinite).max() <= _CANCELLATION * jnp.abs(finite).max())

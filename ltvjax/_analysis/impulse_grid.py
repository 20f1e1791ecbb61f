"""The impulse response at all pairs of times on a uniform grid, for pictures."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._propagation.dense import to_dense
from .._propagation.dynamics import Dynamics
from .._propagation.panel import cross
from .._propagation.paths import stand_ins
from .._propagation.scales import depth_for
from .._systems.system import LTVSystem
from .._tracing import as_float, compiled

_CELLS = 6


def impulse_responses(system: LTVSystem, count: int) -> Float[np.ndarray, "t tau p m"]:
    dynamics, stiffness = to_dense(next(stand_ins(system, 1e-8)).system)
    ts = as_float(np.linspace(system.t0, system.t1, count))
    return np.asarray(_march(dynamics, ts, depth_for(stiffness, _CELLS * count / 4)))


@compiled
def _march(dynamics: Dynamics, ts: Array, depth: int) -> Array:
    n, inputs, _ = dynamics.sizes

    def step(states: Float[Array, "tau n m"], k: Array) -> tuple[Array, Array]:
        states = states.at[k].set(dynamics.B(ts[k]))
        end = ts[jnp.minimum(k + 1, len(ts) - 1)]
        panel = cross(
            dynamics, ts[k], end, cells=_CELLS, depth=depth, moments=1, samples=_CELLS
        )
        return jnp.linalg.multi_dot(list(panel.F[::-1])) @ states, dynamics.C(
            ts[k]
        ) @ states

    return jax.lax.scan(step, jnp.zeros((len(ts), n, inputs)), jnp.arange(len(ts)))[1]

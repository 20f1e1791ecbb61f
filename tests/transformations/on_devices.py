"""Run as a script: one of several processes that share a reduction and a batch."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address, processes, index = sys.argv[1:]
jax.distributed.initialize(
    address, int(processes), int(index), coordinator_bind_address=address
)

import ltvjax as ltv  # noqa: E402 (arrays may only be made once JAX is initialised)

mesh = Mesh(jax.devices(), ("devices",))
error = ltv.reduce(ltv.examples.example1(), 1, mesh=mesh).error


def norm(rate):
    return ltv.h2_norm(ltv.LTVSystem(lambda t: -rate + 0 * t, 1.0, 1.0, t0=0, t1=1))


split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["devices"], []))
rates = jax.make_array_from_callback((8,), split, lambda rows: np.arange(1.0, 9)[rows])
norms = jax.jit(jax.vmap(norm), out_shardings=whole)(rates)
print(
    json.dumps(
        dict(devices=mesh.size, error=float(error), norms=np.asarray(norms).tolist())
    )
)

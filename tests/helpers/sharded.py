"""Solve on a sharded state, and print what came of it: `sharded.py [address process]`."""

import json
import re
import sys

import jax

if sys.argv[1:]:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))
else:
    jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from large import second_difference, sine
from problems import relaxed

import jfde

ROWS, CELLS = 256, 16
MODE, RATE = sine(CELLS)
SPEEDS = np.linspace(1, 2, ROWS)[:, None]
VALUES, VECTORS = np.linalg.eigh(second_difference(CELLS).toarray())


def f(t, u, speeds):
    return speeds * jnp.diff(jnp.pad(u, ((0, 0), (1, 1))), 2) * CELLS**2


def precondition(shift, r, speeds):
    return (r @ VECTORS / (shift - speeds * VALUES)) @ VECTORS.T


def final(start, speeds=SPEEDS):
    problem, method = jfde.Problem(0.6, start, f=f, args=speeds), jfde.Radau(True, precondition)
    return jfde.solve(problem, ts=[1.0], rtol=1e-4, method=method, throw=False).ys[0]


def spread(kind):
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.make_array_from_callback(START.shape, sharding, START.__getitem__)


def error(found):
    exact = relaxed(1.0, 0.6, RATE * SPEEDS[:, 0])[:, None] * MODE
    parts = found.addressable_shards
    return max(abs(np.asarray(part.data) / exact[part.index] - 1).max() for part in parts)


START = np.tile(MODE, (ROWS, 1))
program = jax.jit(final).lower(spread(AxisType.Auto)).compile()
whole = jax.jit(final).lower(START).compile().memory_analysis().temp_size_in_bytes
found, text = [program(spread(AxisType.Auto)), final(spread(AxisType.Explicit))], program.as_text()
with jax.set_mesh(spread(AxisType.Explicit).sharding.mesh):
    found.append(jax.jit(lambda x: final(x, 0 * x[:, :1] + SPEEDS))(spread(AxisType.Explicit)))
report = {
    "errors": [float(error(each)) for each in found],
    "rows": [each.addressable_shards[0].data.shape[0] / ROWS for each in found],
    "memory": program.memory_analysis().temp_size_in_bytes / whole,
    "gathers": len(re.findall(r"all-gather(-start)?\(", text)),
    "callbacks": text.count("callback"),
}
print(json.dumps(report))

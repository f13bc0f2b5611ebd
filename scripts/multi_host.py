"""Solve one batch across the devices of several hosts. Start this once on each host.

On Slurm, Open MPI, Kubernetes or a TPU pod, JAX finds its peers, so no option is needed:

    srun python multi_host.py

Elsewhere, give every process the address of process 0, and its own number:

    python multi_host.py --coordinator HOST:PORT --processes 2 --process 0
"""

import argparse
import json

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxqp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--coordinator", metavar="HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--timeout", type=int, default=300, help="seconds to wait for the other processes")
    parser.add_argument("--per-device", type=int, default=256, help="problems on each device")
    parser.add_argument("--size", type=int, default=16, help="variables in a problem")
    arguments = parser.parse_args()
    jax.distributed.initialize(
        arguments.coordinator,
        arguments.processes,
        arguments.process,
        coordinator_bind_address=arguments.coordinator,
        cluster_detection_method="deactivate" if arguments.coordinator else None,
        initialization_timeout=arguments.timeout,
    )

    # Each host makes or loads only its own part of the batch.
    count = arguments.per_device * jax.local_device_count()
    local = jaxqp.examples.random_convex(jax.process_index(), arguments.size, batch=count)
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("batch",)), PartitionSpec("batch"))
    problem = jax.tree.map(
        lambda part: jax.make_array_from_process_local_data(sharding, np.asarray(part)), local
    )

    solution = jaxqp.minimize(problem)
    solved, mean = jax.jit(lambda s: (s.success.sum(), s.value.mean()))(solution)
    if jax.process_index() == 0:
        print(json.dumps({"problems": solution.value.size, "solved": int(solved), "mean value": float(mean)}))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()

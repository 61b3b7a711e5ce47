"""One fit shared by several processes. Every process runs this script on the same data.

Under Slurm, JAX finds the other processes itself:

    srun --nodes=4 --ntasks-per-node=1 python examples/cluster.py

Elsewhere, name the coordinator and number the processes. Two on one machine:

    export JAX_PLATFORMS=cpu
    python examples/cluster.py --coordinator 127.0.0.1:8476 --processes 2 --number 0 &
    python examples/cluster.py --coordinator 127.0.0.1:8476 --processes 2 --number 1
"""

import argparse

import jax

import jopinf


def learn(compute):
    heat = jopinf.problems.CubicHeat(nodes=101)
    return jopinf.fit(
        heat.training_runs(), heat.form, rank=4, inner_product=heat.mass, compute=compute
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--coordinator", help="HOST:PORT of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--number", type=int)
    parser.add_argument("--output", default="cluster.h5")
    args = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if args.coordinator:  # listen on that address only, and probe for no cluster
        jax.distributed.initialize(
            args.coordinator, args.processes, args.number,
            coordinator_bind_address=args.coordinator, cluster_detection_method="deactivate",
        )  # fmt: skip
    else:
        jax.distributed.initialize()

    rom = learn(jopinf.Compute(devices=jax.devices()))
    if jax.process_index() == 0:  # every process holds the same ROM
        print(f"{jax.device_count()} devices in {jax.process_count()} processes\n{rom}")
        rom.save(args.output, overwrite=False)


if __name__ == "__main__":
    main()

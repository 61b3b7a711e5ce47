"""Share one fit among several processes, such as the nodes of a cluster.

Most of a fit's time goes into rolling out candidate models, which are independent of each other.
`Compute(devices=...)` spreads them over the devices of all processes. Every process runs this same
script on the same data, and ends with the same ROM.

Under Slurm, JAX finds the other processes itself:

    srun --nodes=4 --ntasks-per-node=1 python examples/cluster.py

Elsewhere, give the address of process 0, and number the processes. For two on one machine:

    export JAX_PLATFORMS=cpu
    python examples/cluster.py --coordinator 127.0.0.1:8476 --processes 2 --number 0 &
    python examples/cluster.py --coordinator 127.0.0.1:8476 --processes 2 --number 1
"""

import argparse

import jax

import jopinf


def learn(compute):
    """Fit a ROM of a small heat problem. Your own data and settings would go here."""
    heat = jopinf.problems.CubicHeat(nodes=101)
    runs = heat.training_runs()
    return jopinf.fit(runs, heat.form, rank=4, inner_product=heat.mass, compute=compute)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--coordinator", help="the address HOST:PORT of process 0")
    parser.add_argument("--processes", type=int, help="the number of processes")
    parser.add_argument("--number", type=int, help="the number of this process, counted from 0")
    parser.add_argument("--output", default="cluster.h5", help="a new file to save the ROM in")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    # Step 1: connect the processes. This must happen before JAX computes anything.
    if args.coordinator:
        # The coordinator listens on the given address only, and JAX does not look for a cluster.
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.number,
            coordinator_bind_address=args.coordinator,
            cluster_detection_method="deactivate",
        )
    else:
        jax.distributed.initialize()

    # Step 2: fit. Once the processes are connected, `jax.devices()` lists the devices of them all.
    rom = learn(jopinf.Compute(devices=jax.devices()))

    # Step 3: save the ROM. Every process holds the same one, so only the first writes it.
    if jax.process_index() == 0:
        print(f"{jax.device_count()} devices in {jax.process_count()} processes\n{rom}")
        rom.save(args.output, overwrite=False)


if __name__ == "__main__":
    main()

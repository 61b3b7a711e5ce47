"""Tests of the support for accelerators and clusters, as far as one CPU can check it.

The kernels are lowered for CUDA and TPU but not run, and a cluster is two local processes.
"""

import os
import pathlib
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jopinf
from examples import cluster

LOWERING_SCRIPT = """
import jax, numpy as np, jopinf
from jopinf import kernels
ts, x = np.arange(20, dtype="f4"), np.random.default_rng(0).normal(size=(20, 3)).astype("f4")
problem = kernels.prepare(kernels.pack(jopinf.Trajectory(ts, x), "AH"))
rom = jopinf.ROM(problem.data.model, jopinf.pod(jopinf.Trajectory(ts, x), rank=3)[0])
search = kernels.Search(updates=jopinf.Updates(2))
for function, argument in (
    (lambda w: kernels.judge(problem, kernels.solve(problem, w).matrix), x[:, :2]),
    (lambda w: kernels.nested(problem, w, search).model.matrix, x[:, :2]),
    (lambda x0: rom.predict(x0, ts).states, x[0]),
):
    print(jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(argument).mlir_module())
"""


def test_the_kernels_lower_for_cuda_and_tpu_without_the_host_and_at_full_precision():
    process = subprocess.run(
        [sys.executable, "-c", LOWERING_SCRIPT], capture_output=True, text=True, check=False
    )
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("module @") == 3 and "stablehlo.while" in process.stdout
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack", process.stdout)
    products = re.findall(r"stablehlo\.dot_general.*", process.stdout)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_two_processes_fit_the_same_rom_as_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        pathlib.Path(cluster.__file__),
        "--coordinator",
        address,
        "--processes",
        "2",
        "--output",
        tmp_path / "rom.h5",
    ]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
        "JAX_NUM_CPU_DEVICES": "1"
    }
    processes = [subprocess.Popen([*command, "--number", n], env=environment) for n in "01"]
    try:
        expected = cluster.learn(jopinf.Compute())
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    distributed = jopinf.load(tmp_path / "rom.h5")
    np.testing.assert_allclose(
        distributed.record.levels[-1].weights, expected.record.levels[-1].weights, rtol=1e-9
    )
    np.testing.assert_allclose(
        distributed.model.matrix,
        expected.model.matrix,
        atol=1e-6 * float(jax.numpy.abs(expected.model.matrix).max()),
    )

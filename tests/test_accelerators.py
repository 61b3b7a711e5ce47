"""What can be proved about other devices and hosts on one CPU."""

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

LOWER = """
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
    done = subprocess.run(
        [sys.executable, "-c", LOWER], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("module @") == 3 and "stablehlo.while" in done.stdout
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack", done.stdout)
    products = re.findall(r"stablehlo\.dot_general.*", done.stdout)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_two_processes_find_the_rom_of_one_device(tmp_path):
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
        wanted = cluster.learn(jopinf.Compute())
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    found = jopinf.load(tmp_path / "rom.h5")
    np.testing.assert_allclose(
        found.record.levels[-1].weights, wanted.record.levels[-1].weights, rtol=1e-9
    )
    np.testing.assert_allclose(
        found.model.matrix,
        wanted.model.matrix,
        atol=1e-6 * float(jax.numpy.abs(wanted.model.matrix).max()),
    )

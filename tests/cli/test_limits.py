"""Tests that commands refuse excessive sizes, can be interrupted, and write in blocks.

One test also checks the help texts of the options.
"""

import dataclasses
import inspect
import json
import os
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

import jopinf
from jopinf.cli import main, options
from tests.systems import TS, embedded, quadratic_rom, quadratic_runs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work in a temporary folder with a ROM, a run, and a huge dataset that was never written."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    # `start_jax` would change JAX's global settings.
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)
    quadratic_rom().save("rom.h5")
    np.savez("run.npz", t=TS, u=embedded(quadratic_runs())[0].states)
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), "f8", chunks=(10, 10**4))
    return tmp_path


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("predict rom.h5 run.npz --times 0:1:1000000000000", "10,000,000"),
        ("predict rom.h5 run.npz --draws 1000000000", "1,000,000"),
        ("predict rom.h5 run.npz --draws 1000000 --times 0:1:9000000", "memory"),
        ("fit huge.h5 --dt 1 --time-axis 0 --form A --rank 3", "never written"),
    ],
)
def test_excessive_sizes_are_refused_in_one_line(folder, capsys, line, reason):
    assert main([*line.split(), "-o", "out.h5", "--json"]) == 2
    printed = capsys.readouterr()
    assert reason in json.loads(printed.out)["error"] and printed.err.count("\n") == 1


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_a_command_that_is_compiling(folder, signal_number):
    # The child prints a line when JAX has lowered a program, and is then about to compile it.
    code = """
import signal, sys, jax.monitoring
signal.signal(signal.SIGINT, signal.default_int_handler)  # a test runner may ignore it
from jopinf.cli import main
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("mlir_module_duration") and print(flush=True)
)
sys.exit(main())
"""
    arguments = ["fit", "run.npz", "--form", "AH", "--rank", "3", "--tune", "-o", "new.h5"]
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments], stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.send_signal(signal_number)
        assert process.wait(60) == 128 + signal_number
    assert not list(folder.glob("*new.h5*"))


def test_the_help_of_every_option_ends_with_a_full_stop():
    command, wide_environment = (
        [sys.executable, "-m", "jopinf", "fit", "--help"],
        os.environ | {"COLUMNS": "400"},
    )
    text = subprocess.run(
        command, env=wide_environment, capture_output=True, text=True, check=True
    ).stdout
    lines = [line.strip("│ *") for line in text.splitlines()]
    help_texts = [line.split(" [")[0].strip() for line in lines if line.startswith("--")]
    groups = [
        group
        for group in vars(options).values()
        if inspect.isclass(group) and dataclasses.is_dataclass(group)
    ]
    assert len(help_texts) >= sum(len(dataclasses.fields(group)) for group in groups) > 25
    assert [text for text in help_texts if not text.endswith(".")] == []


@pytest.mark.parametrize("suffix", ["npz", "h5", "csv"])
def test_a_prediction_that_is_written_in_blocks_is_complete(folder, monkeypatch, suffix):
    monkeypatch.setattr("jopinf.io.writing.BLOCK", 100)
    assert main(["predict", "rom.h5", "run.npz", "-o", f"out.{suffix}"]) == 0
    expected = quadratic_rom().predict(embedded(quadratic_runs())[0].states[0], TS).states
    np.testing.assert_allclose(jopinf.read(f"out.{suffix}").states, expected, atol=1e-12)

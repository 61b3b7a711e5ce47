"""Bad input is named before any long work."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

import jopinf
from jopinf import Trajectory

TS = np.arange(20.0)
X = np.random.default_rng(0).normal(size=(20, 6))
RUN = Trajectory(TS, X)
INDEFINITE = np.eye(6) + 2 * np.eye(6, k=1) + 2 * np.eye(6, k=-1)


def spoiled(value):
    states = X.copy()
    states[7, 2] = value
    return Trajectory(TS, states)


def fit(runs=RUN, form="AH", **options):
    return lambda: jopinf.fit(runs, form, **{"rank": 2} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fit([RUN, spoiled(np.nan)]), r"states of trajectory 1 holds NaN at index \[7, 2\]"),
        (fit(spoiled(np.inf), basis=False), r"trajectory 0 holds inf at index \[7, 2\]"),
        (fit(Trajectory(TS, X, inputs=np.nan * TS)), "inputs of trajectory 0 holds NaN"),
        (lambda: Trajectory(TS, X.T), r"time must be the first axis.*moveaxis\(states, 1, 0\)"),
        (lambda: Trajectory(np.r_[TS[:5], TS[4:-1]], X), r"ts must increase, but ts\[5\] = 4"),
        (lambda: Trajectory(TS, X + 1j), "complex.*np.stack"),
        (lambda: Trajectory(TS, X, inputs=X.T), "inputs has shape"),
        (lambda: Trajectory(TS, X, weights=-1), "none negative"),
        (fit(RUN[:2]), "too few snapshots"),
        (fit(RUN[:5], derivative=6), "at least 7"),
        (fit(X), "wrap arrays"),
        (fit(rank=7), "at most 6 modes"),
        (fit(Trajectory(TS, X[:, [0, 1, 0, 1]]), rank=3), "numerical rank 2"),
        (fit(Trajectory(TS, 0 * X)), "all zero"),
        (lambda: jopinf.pod(Trajectory(TS, X)), "give rank= or energy="),
        (fit(energy=0.9), "give only one"),
        (fit(rank=None, energy=99), "such as 0.9999"),
        (fit(form="Ap"), "depends on params"),
        (fit(form="AB"), "depends on inputs"),
        (fit(form=[jopinf.Term(1, lambda t, p, u: p[0])]), "coefficient function"),
        (fit([RUN, Trajectory(TS, X, params=1)], "Ap"), "params differ between runs"),
        (fit([RUN, Trajectory(TS, X[:, :4])]), "states differ between runs"),
        (fit(form=[jopinf.Term(0, jopinf.Intervals([0, 5]))]), "outside the edges"),
        (fit(weights=[[1, -1]]), "must not be negative"),
        (fit(weights=np.ones((4, 3))), r"give \(candidates, 2\)"),
        (fit(inner_product=np.triu(np.ones((6, 6)))), "not symmetric"),
        (fit(inner_product=INDEFINITE), "not positive definite"),
        (fit(inner_product=scipy.sparse.csr_array(INDEFINITE)), "not positive definite"),
        (fit(inner_product=np.ones((6, 6))), "not positive definite"),
        (fit(inner_product=np.arange(6)), "not positive definite"),
        (fit(inner_product=np.ones(5)), "a state has 6 entries"),
        (fit(basis=np.ones((6, 2))), "not orthonormal"),
        (
            fit(Trajectory(np.arange(300), np.eye(300)), "AG", rank=200),
            r"GiB of memory; the limit here is \d+ GiB",
        ),
        (fit(Trajectory(TS, np.ones((20, 10**5))), rank=None, basis=False), "the limit here"),
        (fit(Trajectory(TS**2, X), discrete=True), "one time step"),
        (fit(Trajectory(TS + 1e9, X), dtype="float32"), "subtract the starting time"),
        (fit(method="best"), "method must be"),
        (fit(derivative=7), "order from 1 to 6"),
        (fit(tune="yes"), "jopinf.Tune"),
        (lambda: jopinf.Integrator("Euler"), "fixed step"),
        (lambda: jopinf.Integrator("KenCarp4"), "several parts"),
        (lambda: jopinf.Integrator("rk45"), "diffrax solver"),
    ],
)
def test_bad_input(call, message, compilations):
    with pytest.raises(ValueError, match=message):
        call()
    assert not {"jit(prepare)", "jit(nested)"} & set(compilations)


def test_importing_changes_no_setting():
    code = (
        "import jax, os, warnings; before = dict(jax.config.values), dict(os.environ)\n"
        "import jopinf; [getattr(jopinf, name) for name in jopinf.__all__]\n"
        "assert all(jax.config.values[k] == v for k, v in before[0].items()) and "
        "dict(os.environ) == before[1]"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""Tests that bad input raises a clear error before any long work.

One more test checks that importing jopinf changes no setting of JAX or of the environment.
"""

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


def make_run_with(value):
    """Return a copy of `RUN` that holds `value` at index [7, 2]."""
    states = X.copy()
    states[7, 2] = value
    return Trajectory(TS, states)


def defer_fit(runs=RUN, form="AH", **options):
    """Return a function that calls `jopinf.fit` with these arguments, by default at rank 2."""
    return lambda: jopinf.fit(runs, form, **{"rank": 2} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            defer_fit([RUN, make_run_with(np.nan)]),
            r"states of trajectory 1 holds NaN at index \[7, 2\]",
        ),
        (
            defer_fit(make_run_with(np.inf), basis=False),
            r"trajectory 0 holds inf at index \[7, 2\]",
        ),
        (defer_fit(Trajectory(TS, X, inputs=np.nan * TS)), "inputs of trajectory 0 holds NaN"),
        (lambda: Trajectory(TS, X.T), r"time must be the first axis.*moveaxis\(states, 1, 0\)"),
        (lambda: Trajectory(np.r_[TS[:5], TS[4:-1]], X), r"ts must increase, but ts\[5\] = 4"),
        (lambda: Trajectory(TS, X + 1j), "complex.*np.stack"),
        (lambda: Trajectory(TS, X, inputs=X.T), "inputs has shape"),
        (lambda: Trajectory(TS, X, weights=-1), "none negative"),
        (defer_fit(RUN[:2]), "too few snapshots"),
        (defer_fit(RUN[:5], derivative=6), "at least 7"),
        (defer_fit(X), "wrap arrays"),
        (defer_fit(rank=7), "at most 6 modes"),
        (defer_fit(Trajectory(TS, X[:, [0, 1, 0, 1]]), rank=3), "numerical rank 2"),
        (defer_fit(Trajectory(TS, 0 * X)), "all zero"),
        (lambda: jopinf.pod(Trajectory(TS, X)), "give rank= or energy="),
        (defer_fit(energy=0.9), "give only one"),
        (defer_fit(rank=None, energy=99), "such as 0.9999"),
        (defer_fit(form="Ap"), "depends on params"),
        (defer_fit(form="AB"), "depends on inputs"),
        (defer_fit(form=[jopinf.Term(1, lambda t, p, u: p[0])]), "coefficient function"),
        (defer_fit([RUN, Trajectory(TS, X, params=1)], "Ap"), "params differ between runs"),
        (defer_fit([RUN, Trajectory(TS, X[:, :4])]), "states differ between runs"),
        (defer_fit(form=[jopinf.Term(0, jopinf.Intervals([0, 5]))]), "outside the edges"),
        (defer_fit(weights=[[1, -1]]), "must not be negative"),
        (defer_fit(weights=np.ones((4, 3))), r"give \(candidates, 2\)"),
        (defer_fit(inner_product=np.triu(np.ones((6, 6)))), "not symmetric"),
        (defer_fit(inner_product=INDEFINITE), "not positive definite"),
        (defer_fit(inner_product=scipy.sparse.csr_array(INDEFINITE)), "not positive definite"),
        (defer_fit(inner_product=np.ones((6, 6))), "not positive definite"),
        (defer_fit(inner_product=np.arange(6)), "not positive definite"),
        (defer_fit(inner_product=np.ones(5)), "a state has 6 entries"),
        (defer_fit(basis=np.ones((6, 2))), "not orthonormal"),
        (
            defer_fit(Trajectory(np.arange(300), np.eye(300)), "AG", rank=200),
            r"GiB of memory; the limit here is \d+ GiB",
        ),
        (defer_fit(Trajectory(TS, np.ones((20, 10**5))), rank=None, basis=False), "the limit here"),
        (defer_fit(Trajectory(TS**2, X), discrete=True), "one time step"),
        (defer_fit(Trajectory(TS + 1e9, X), dtype="float32"), "subtract the starting time"),
        (defer_fit(method="best"), "method must be"),
        (defer_fit(derivative=7), "order from 1 to 6"),
        (defer_fit(tune="yes"), "jopinf.Tune"),
        (lambda: jopinf.Integrator("Euler"), "fixed step"),
        (lambda: jopinf.Integrator("KenCarp4"), "several parts"),
        (lambda: jopinf.Integrator("rk45"), "diffrax solver"),
    ],
)
def test_bad_input_raises_an_error_that_names_the_problem(call, message, monkeypatch):
    """The error must also come before any search for weights, which may take long."""
    monkeypatch.setattr("jopinf.fitting.search.algorithm_1", lambda *_: pytest.fail("it searched"))
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_changes_no_setting():
    code = (
        "import jax, os, warnings; before = dict(jax.config.values), dict(os.environ)\n"
        "import jopinf; [getattr(jopinf, name) for name in jopinf.__all__]\n"
        "assert all(jax.config.values[k] == v for k, v in before[0].items()) and "
        "dict(os.environ) == before[1]"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""Tests of POD and Galerkin projection, mostly on snapshots built from known modes."""

import h5py
import jax
import numpy as np
import pytest
import scipy.sparse

import jopinf
from jopinf import Compute, Trajectory, Transform

N, K = 300, 90
MASS = jopinf.problems.CubicHeat(N).mass
PRODUCTS = {
    "euclidean": None,
    "diagonal": np.linspace(1, 50, N),
    "dense": MASS.toarray(),
    "sparse": MASS,
}
VALUES = 0.4 ** np.arange(K)


def make_dense(product):
    """Return one of the inner products in `PRODUCTS` as a dense matrix."""
    return (
        np.eye(N) if product is None else np.diag(product) if product.ndim == 1 else MASS.toarray()
    )


def make_snapshots(product=None, values=VALUES):
    """Return snapshots with these singular values in this inner product, and their modes."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, K)))[0] for n in (N, K))
    modes = np.linalg.solve(np.linalg.cholesky(make_dense(product)).T, left)
    return (right * values) @ modes.T, modes


def check_pod(basis, values, modes, product, rank=25):
    """Assert that the basis is orthonormal, and has the known singular values and modes."""
    vectors = np.asarray(basis.vectors)
    np.testing.assert_allclose(vectors.T @ make_dense(product) @ vectors, np.eye(rank), atol=1e-13)
    # The smallest of the singular values that are compared is 3e-10.
    np.testing.assert_allclose(values[:rank], VALUES[:rank], rtol=1e-5)
    np.testing.assert_allclose(
        np.abs(np.diag(vectors.T @ make_dense(product) @ modes)), 1, atol=1e-8
    )


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_the_modes_and_even_small_singular_values_are_accurate(name, method):
    states, modes = make_snapshots(product := PRODUCTS[name])
    decomposition = jopinf.pod(
        Trajectory(np.arange(K), states),
        rank=25,
        inner_product=product,
        compute=Compute(pod=method),
    )
    check_pod(*decomposition, modes, product)


@pytest.mark.parametrize("name", ["diagonal", "sparse"])
@pytest.mark.parametrize("store", ["memmap", "hdf5"])
def test_streamed_blocks_give_the_dense_result(store, name, tmp_path):
    states, modes = make_snapshots(product := PRODUCTS[name])
    np.save(tmp_path / "x.npy", states.reshape(K, 2, 10, 15))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = states.reshape(K, 2, 10, 15)
        on_disk = file["x"] if store == "hdf5" else np.load(tmp_path / "x.npy", mmap_mode="r")
        decomposition = jopinf.pod(
            Trajectory(np.arange(K), on_disk),
            rank=25,
            inner_product=product,
            compute=Compute(memory=50_000),
        )
    check_pod(*decomposition, modes, product)


def test_pod_is_accurate_when_rows_are_split_unevenly_over_devices():
    states, modes = make_snapshots()
    compute = Compute(memory=1.6e6, devices=jax.devices())
    check_pod(*jopinf.pod(Trajectory(np.arange(K), states), rank=25, compute=compute), modes, None)


def test_a_large_slowly_decaying_matrix_matches_numpy():
    states = np.random.default_rng(0).normal(size=(400, 500)) * 0.99 ** np.arange(500)
    basis, values = jopinf.pod(Trajectory(np.arange(400), states), rank=6)
    _, expected_values, modes = np.linalg.svd(states)
    np.testing.assert_allclose(values[:6], expected_values[:6], rtol=1e-10)
    np.testing.assert_allclose(np.abs(np.diag(modes @ basis.vectors)), 1, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "randomized"])
@pytest.mark.parametrize("energy", [0.5, 0.99, 0.999999])
def test_energy_gives_the_smallest_sufficient_rank(energy, method):
    values = 0.85 ** np.arange(K)
    run = Trajectory(np.arange(K), make_snapshots(values=values)[0])
    expected_rank = 1 + np.argmax(np.cumsum(values**2) >= energy * (values**2).sum())
    assert jopinf.pod(run, energy=energy, compute=Compute(pod=method))[0].rank == expected_rank


def test_modes_are_orthonormal_in_a_sparse_inner_product_too_large_to_make_dense():
    mass = jopinf.problems.CubicHeat(200_001).mass
    # The cube of the mass matrix is positive definite, but not diagonally dominant.
    mass = scipy.sparse.csr_array(mass @ mass @ mass)
    states = np.random.default_rng(0).normal(size=(4, 200_001))
    vectors = np.asarray(
        jopinf.pod(Trajectory(np.arange(4), states), rank=3, inner_product=mass)[0].vectors
    )
    np.testing.assert_allclose(vectors.T @ (mass @ vectors), np.eye(3), atol=1e-12)


def make_two_variable_run():
    """Return a run of two variables whose sizes differ by many orders of magnitude."""
    rng = np.random.default_rng(0)
    return Trajectory(np.arange(20), rng.normal(size=(20, 2, 4)) * [[1e5], [1e-2]] + [[3e5], [1]])


def test_variables_are_centred_and_scaled_each_by_its_own_size():
    run = make_two_variable_run()
    basis, _ = jopinf.pod(
        run, rank=8, transform=Transform(center=True, scale=True, variables=["p", "u"])
    )
    np.testing.assert_allclose(basis.center, run.states.mean(0).ravel())
    np.testing.assert_allclose(
        basis.scale[::4], np.abs(run.states - run.states.mean(0)).max((0, 2))
    )
    np.testing.assert_allclose(basis.decode(basis.encode(run.states)), run.states, rtol=1e-12)


def test_unscaled_variables_of_unlike_size_warn():
    with pytest.warns(jopinf.FitWarning, match="orders of magnitude .p .*scale=True"):
        jopinf.pod(make_two_variable_run(), rank=2, transform=Transform(variables=["p", "u"]))


def test_each_variable_can_have_modes_of_its_own():
    run = make_two_variable_run()
    vectors = np.asarray(
        jopinf.pod(run, rank=[1, 3], transform=Transform(scale=True, variables=2, separate=True))[
            0
        ].vectors
    )
    is_of_first_variable = vectors[:4].any(0)
    assert is_of_first_variable.sum() == 1 and (vectors[4:].any(0) == ~is_of_first_variable).all()
    np.testing.assert_allclose(
        np.abs(vectors[:4, is_of_first_variable].ravel()),
        np.abs(np.linalg.svd(run.states[:, 0])[2][0]),
    )


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_galerkin_projection_commutes_with_the_full_operator(degree):
    rng = np.random.default_rng(0)
    weights, full = rng.uniform(1, 2, 6), rng.normal(size=(6, 6**degree))
    run = Trajectory(np.arange(9), rng.normal(size=(9, 6)))
    basis, _ = jopinf.pod(run, rank=3, inner_product=weights, transform=Transform(scale=7.0))
    reduced = rng.normal(size=3)
    x = np.asarray(basis.decode(reduced))
    expected = basis.encode(full @ [np.ones(1), x, np.kron(x, x)][degree])
    np.testing.assert_allclose(
        jopinf.project(basis, degree, full) @ jopinf.kernels.monomials(reduced, degree), expected
    )

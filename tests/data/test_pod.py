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


def dense(product):
    return (
        np.eye(N) if product is None else np.diag(product) if product.ndim == 1 else MASS.toarray()
    )


def snapshots(product=None, values=VALUES):
    """States whose modes and singular values in this inner product are known."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, K)))[0] for n in (N, K))
    modes = np.linalg.solve(np.linalg.cholesky(dense(product)).T, left)
    return (right * values) @ modes.T, modes


def check(basis, values, modes, product, rank=25):
    vectors = np.asarray(basis.vectors)
    np.testing.assert_allclose(vectors.T @ dense(product) @ vectors, np.eye(rank), atol=1e-13)
    np.testing.assert_allclose(values[:rank], VALUES[:rank], rtol=1e-5)  # down to 3e-10
    np.testing.assert_allclose(np.abs(np.diag(vectors.T @ dense(product) @ modes)), 1, atol=1e-8)


@pytest.mark.parametrize("method", ["exact", "randomized"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_modes_and_small_singular_values(name, method):
    states, modes = snapshots(product := PRODUCTS[name])
    found = jopinf.pod(
        Trajectory(np.arange(K), states),
        rank=25,
        inner_product=product,
        compute=Compute(pod=method),
    )
    check(*found, modes, product)


@pytest.mark.parametrize("name", ["diagonal", "sparse"])
@pytest.mark.parametrize("store", ["memmap", "hdf5"])
def test_streamed_blocks_give_the_dense_result(store, name, tmp_path):
    states, modes = snapshots(product := PRODUCTS[name])
    np.save(tmp_path / "x.npy", states.reshape(K, 2, 10, 15))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = states.reshape(K, 2, 10, 15)
        lazy = file["x"] if store == "hdf5" else np.load(tmp_path / "x.npy", mmap_mode="r")
        found = jopinf.pod(
            Trajectory(np.arange(K), lazy),
            rank=25,
            inner_product=product,
            compute=Compute(memory=50_000),
        )
    check(*found, modes, product)


def test_rows_split_unevenly_over_devices():
    states, modes = snapshots()
    compute = Compute(memory=1.6e6, devices=jax.devices())
    check(*jopinf.pod(Trajectory(np.arange(K), states), rank=25, compute=compute), modes, None)


def test_a_large_slowly_decaying_matrix_matches_numpy():
    states = np.random.default_rng(0).normal(size=(400, 500)) * 0.99 ** np.arange(500)
    basis, values = jopinf.pod(Trajectory(np.arange(400), states), rank=6)
    _, wanted, modes = np.linalg.svd(states)
    np.testing.assert_allclose(values[:6], wanted[:6], rtol=1e-10)
    np.testing.assert_allclose(np.abs(np.diag(modes @ basis.vectors)), 1, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "randomized"])
@pytest.mark.parametrize("energy", [0.5, 0.99, 0.999999])
def test_energy_gives_the_smallest_sufficient_rank(energy, method):
    values = 0.85 ** np.arange(K)
    run = Trajectory(np.arange(K), snapshots(values=values)[0])
    wanted = 1 + np.argmax(np.cumsum(values**2) >= energy * (values**2).sum())
    assert jopinf.pod(run, energy=energy, compute=Compute(pod=method))[0].rank == wanted


def test_a_sparse_matrix_too_large_to_make_dense():
    mass = jopinf.problems.CubicHeat(200_001).mass
    mass = scipy.sparse.csr_array(mass @ mass @ mass)  # and not diagonally dominant
    states = np.random.default_rng(0).normal(size=(4, 200_001))
    vectors = np.asarray(
        jopinf.pod(Trajectory(np.arange(4), states), rank=3, inner_product=mass)[0].vectors
    )
    np.testing.assert_allclose(vectors.T @ (mass @ vectors), np.eye(3), atol=1e-12)


def two_variables():
    rng = np.random.default_rng(0)
    return Trajectory(np.arange(20), rng.normal(size=(20, 2, 4)) * [[1e5], [1e-2]] + [[3e5], [1]])


def test_variables_are_centred_and_scaled_each_by_its_own_size():
    run = two_variables()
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
        jopinf.pod(two_variables(), rank=2, transform=Transform(variables=["p", "u"]))


def test_each_variable_can_have_modes_of_its_own():
    run = two_variables()
    vectors = np.asarray(
        jopinf.pod(run, rank=[1, 3], transform=Transform(scale=True, variables=2, separate=True))[
            0
        ].vectors
    )
    first = vectors[:4].any(0)
    assert first.sum() == 1 and (vectors[4:].any(0) == ~first).all()
    np.testing.assert_allclose(
        np.abs(vectors[:4, first].ravel()), np.abs(np.linalg.svd(run.states[:, 0])[2][0])
    )


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_galerkin_projection_commutes_with_the_full_operator(degree):
    rng = np.random.default_rng(0)
    weights, full = rng.uniform(1, 2, 6), rng.normal(size=(6, 6**degree))
    run = Trajectory(np.arange(9), rng.normal(size=(9, 6)))
    basis, _ = jopinf.pod(run, rank=3, inner_product=weights, transform=Transform(scale=7.0))
    reduced = rng.normal(size=3)
    x = np.asarray(basis.decode(reduced))
    wanted = basis.encode(full @ [np.ones(1), x, np.kron(x, x)][degree])
    np.testing.assert_allclose(
        jopinf.project(basis, degree, full) @ jopinf.kernels.monomials(reduced, degree), wanted
    )

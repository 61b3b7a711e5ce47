"""Tests of whole fits that are built from the public functions in `jopinf.kernels`.

They must give the same model as `fit`, obey their settings, and work under `jit`, `vmap` and
`grad`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jopinf
from jopinf import Integrator, Selection, Term, Trajectory, kernels, programs
from jopinf.integrate import fusion
from tests.systems import MODES, TS, embedded, gap, quadratic_runs

pytestmark = pytest.mark.filterwarnings("ignore::jopinf.FitWarning")
RUNS = quadratic_runs(0.002)
# These weights form two families, within which all rows are multiples of each other.
FAMILIES = np.array([(a, a * b) for b in (1, 30) for a in np.logspace(-6, 1, 20)])
NON_STIFF = kernels.Search(integrator=Integrator("Tsit5"))


def fit(**options):
    return jopinf.fit(RUNS, "AH", basis=False, derivative=4, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nested", "standard"])
def test_the_kernels_give_the_model_of_fit_with_the_default_weights(method):
    search, problem = getattr(kernels, method), kernels.prepare(kernels.pack(RUNS, "AH"))
    expected = fit(method=method).record.levels[-1]
    for levels in (search(problem), jax.jit(search)(problem, None, NON_STIFF)):
        np.testing.assert_allclose(levels.model.matrix, expected.model.matrix, atol=1e-9)
        np.testing.assert_allclose(levels.outcomes.score[-1], expected.score, rtol=1e-7)


@pytest.mark.parametrize(
    "selection",
    [Selection(holdout=0.2), Selection(holdout=[1]), Selection(segments=4), Selection(0.5)],
    ids=["a share", "a run", "segments", "threshold"],
)
def test_a_selection_is_obeyed_whether_prepare_or_the_search_is_given_it(selection):
    data, options = kernels.pack(RUNS, "AH"), {"method": "standard", "weights": FAMILIES}
    expected, default = (fit(selection=s, **options).record.levels[-1] for s in (selection, None))
    assert abs(expected.score / default.score - 1) > 0.01
    for for_prepare, for_search in (
        (selection, Selection()),
        (Selection(), selection),
        (selection,) * 2,
    ):
        levels = kernels.standard(
            kernels.prepare(data, for_prepare), FAMILIES, kernels.Search(for_search)
        )
        np.testing.assert_allclose(levels.outcomes.score[-1], expected.score, rtol=1e-6)


def test_the_margin_of_a_search_is_obeyed_and_a_second_holdout_is_refused():
    problem, growing = kernels.prepare(kernels.pack(RUNS, "AH")), 0.5 * np.eye(3, 9)[None]
    bounded_status, unbounded_status = (
        kernels.judge(problem, growing, kernels.Search(Selection(margin=m)))[1] for m in (2, None)
    )
    assert (
        bounded_status != jopinf.Status.ADMISSIBLE and unbounded_status == jopinf.Status.ADMISSIBLE
    )
    with_holdout = kernels.prepare(problem.data, Selection(holdout=0.2))
    with pytest.raises(ValueError, match="prepared with holdout"):
        kernels.judge(with_holdout, growing, kernels.Search(Selection(holdout=0.5)))


def test_families_are_found_among_traced_weights_and_solve_as_each_does_alone():
    problem, rng = kernels.prepare(kernels.pack(RUNS, "AH")), np.random.default_rng(0)
    weights = rng.permutation(np.r_[FAMILIES, rng.uniform(size=(5, 2)), np.zeros((5, 2))])
    alone = [kernels.solve(problem, row[None]).matrix[0] for row in weights]
    np.testing.assert_allclose(jax.jit(kernels.solve)(problem, weights).matrix, alone, atol=1e-10)


def test_many_solves_plan_little_more_memory_than_their_result():
    run = Trajectory(np.arange(300.0), np.random.default_rng(0).normal(size=(300, 20)))
    problem = jax.eval_shape(kernels.prepare, kernels.pack(run, "AH"))
    plan = jax.jit(kernels.solve).lower(problem, np.ones((10_000, 2))).compile().memory_analysis()
    assert plan.temp_size_in_bytes + plan.output_size_in_bytes < 1.3e9


def test_traced_step_inputs_give_the_same_model_as_numpy_inputs():
    steps = np.arange(81) // 20 % 2.0
    # The filter gives the exact solution of x′ = −x + u under held inputs.
    states = scipy.signal.lfilter([0, 1 - np.exp(-TS[1])], [1, -np.exp(-TS[1])], steps)

    def learn(inputs):
        problem = kernels.prepare(kernels.pack(Trajectory(TS, states, inputs=inputs), "AB"))
        return kernels.solve(problem, np.zeros((1, 2))).matrix[0, 0], problem.data.runs.held

    for matrix, held in (learn(steps), jax.jit(learn)(steps)):
        assert held.all() and gap(matrix, [-1, 1]) < 1e-5


def test_pod_gives_the_modes_of_fit():
    runs = embedded(RUNS)
    modes = kernels.pod(np.vstack([run.states for run in runs]), 2)
    np.testing.assert_allclose(modes, jopinf.pod(runs, rank=2)[0].vectors, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[3, 2, 1, 1, 0, 0], [2, 2, 1, 0.5, 0, 0]], ids=["cut", "kept"])
@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
def test_pod_has_first_and_second_derivatives_despite_repeated_singular_values(values, shape):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 6)))[0] for size in shape)
    snapshots, direction = left * values @ right.T, rng.normal(size=shape)
    mix = rng.normal(size=(shape[1],) * 2)

    # Two modes with equal singular values are not unique, so the loss then reads only their
    # projector.
    def loss(h):
        modes = kernels.pod(snapshots + h * direction, 2)
        return (mix * (modes @ modes.T)).sum() + (values[0] > values[1]) * (
            mix[:, :2] * modes
        ).sum()

    low, middle, high = (loss(h) for h in (-1e-4, 0.0, 1e-4))
    np.testing.assert_allclose(jax.grad(loss)(0.0), (high - low) / 2e-4, rtol=1e-5)
    if values[0] > values[1]:
        np.testing.assert_allclose(
            jax.hessian(loss)(0.0), (high - 2 * middle + low) / 1e-8, rtol=1e-4
        )


def forecast(snapshots):
    """Fit a ROM by the kernels alone, and return its last full state on the first run."""
    modes = kernels.pod(snapshots.reshape(-1, len(MODES)), 3)
    runs = [Trajectory(TS, states @ modes) for states in snapshots]
    search = kernels.Search(integrator=Integrator(dt=0.05))
    model = kernels.nested(kernels.prepare(kernels.pack(runs, "AH")), search=search).model
    return modes @ kernels.rollout(model, runs[0].states[0], TS, None, search.integrator).states[-1]


@pytest.mark.slow
def test_a_whole_fit_works_under_jit_vmap_and_grad():
    snapshots = np.stack([run.states for run in embedded(RUNS)])
    step = 1e-7 * np.random.default_rng(0).normal(size=snapshots.shape)
    low, middle, high = jax.jit(jax.vmap(forecast))(snapshots + np.multiply.outer([-1, 0, 1], step))
    assert gap(middle, embedded(quadratic_runs())[0].states[-1]) < 0.05
    gradient = jax.jit(jax.grad(lambda x: forecast(x)[0]))(snapshots)
    np.testing.assert_allclose((gradient * step).sum(), (high - low)[0] / 2, rtol=1e-4)


@pytest.mark.parametrize("structure", [None, "dissipative"])
@pytest.mark.slow
def test_the_solve_has_second_derivatives_on_rank_deficient_data(structure):
    rng = np.random.default_rng(0)
    form = [Term(1, structure=structure), "c", Term(0, lambda t, params, inputs: 2.0)]
    states, rates, direction = rng.normal(size=(3, 20, 2))

    @jax.jit
    def loss(h):
        run = Trajectory(TS[:20], states + h * direction, derivatives=rates + states * [1, -1])
        return jnp.sin(
            kernels.solve(kernels.prepare(kernels.pack(run, form)), np.ones((1, 3))).matrix
        ).sum()

    low, middle, high = (loss(h) for h in (-3e-3, 0.0, 3e-3))
    np.testing.assert_allclose(
        jax.jit(jax.hessian(loss))(0.0), (high - 2 * middle + low) / 9e-6, rtol=2e-3
    )


def test_a_gradient_through_a_fit_reaches_a_value_that_a_known_term_captures():
    run = Trajectory(TS, np.exp(-TS), derivatives=-np.exp(-TS))

    def make_form(drag):
        return ["A", jopinf.Known(lambda t, x, params, inputs: -drag * x)]

    def learn(drag):
        problem = kernels.prepare(kernels.pack(run, make_form(drag)))
        return kernels.solve(problem, np.zeros((1, 1))).matrix.sum()

    for drag in (0.25, 0.75):
        np.testing.assert_allclose(jax.value_and_grad(learn)(drag), [drag - 1, 1])
    with pytest.raises(ValueError, match=r"jopinf\.kernels"):
        jax.grad(lambda drag: jopinf.fit(run, make_form(drag), basis=False).model.matrix.sum())(0.5)


def test_the_gradient_of_a_score_that_is_not_differentiable_is_nan_and_not_zero():
    problem, search = (
        kernels.prepare(kernels.pack(RUNS, "AH")),
        kernels.Search(integrator=Integrator(dt=0.05)),
    )

    def score_search(weight):
        return kernels.standard(problem, weight * jnp.ones((1, 2)), search).outcomes.score[-1]

    def score_matrix(factor):
        return kernels.judge(problem, -factor * np.eye(3, 9)[None], search)[0][0]

    assert np.isnan([jax.jit(jax.grad(score))(0.1) for score in (score_search, score_matrix)]).all()


def test_a_fit_gives_the_same_result_without_the_experimental_parts_of_jax(
    monkeypatch, compilations
):
    options = {"method": "standard", "weights": FAMILIES[::7]}
    expected = fit(**options).predict(RUNS[0].states[0], TS).states
    monkeypatch.setattr(fusion, "_marker", lambda: None)
    monkeypatch.delattr(jax.extend.core, "get_opaque_trace_state")
    monkeypatch.delattr(jax.extend.core, "Var")
    # The programs of the first fit must not be reused.
    monkeypatch.setenv("JOPINF_CACHE", "off")
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    jax.clear_caches()
    compilations.clear()
    actual = fit(**options).predict(RUNS[0].states[0], TS, inputs=None).states
    assert any("score_in_turn" in name for name in compilations)
    np.testing.assert_allclose(actual, expected, atol=1e-9)
    rom = jopinf.ROM(jopinf.Model.of("B", [[[1.0]]]), jopinf.pod(Trajectory(TS, 1 + TS), rank=1)[0])
    np.testing.assert_allclose(
        rom.predict(0.0, TS, inputs=lambda t: 2.0 * t).states, TS**2, atol=1e-9
    )

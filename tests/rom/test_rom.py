"""Tests of a ROM's basic use: predictions and their arguments, truncation, and `evaluate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopinf
from jopinf.rom.domain import Domain
from tests.systems import MODES, STARTS, TS, driven_rom, gap, pulse, quadratic_rom

TIMES = np.linspace(0, 1, 1001)


def test_a_batch_of_predictions_equals_its_members_and_shares_one_basis(heat, heat_rom):
    kappas = jnp.array([0.002, 0.05, 0.5])
    batch = jax.jit(jax.vmap(lambda k: heat_rom.predict(heat.initial_state, TIMES, params=k)))(
        kappas
    )
    assert batch.extrapolated.tolist() == [False, False, True]
    # The largest array holds the reduced states, so the batch has no full states or copied bases.
    assert max(leaf.size for leaf in jax.tree.leaves(batch)) == 3 * 1001 * 5
    np.testing.assert_allclose(
        batch.states[1], heat_rom.predict(heat.initial_state, TIMES, params=0.05).states, atol=1e-10
    )


@pytest.mark.slow
def test_roms_are_pytrees(compilations):
    roms, x0 = [quadratic_rom(), quadratic_rom(0.002)], MODES @ STARTS[0]
    predict = jax.jit(lambda rom: rom.predict(x0, TS))
    expected = [predict(rom).states for rom in roms]
    assert compilations.count("jit(<lambda>)") == 1
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *roms)
    np.testing.assert_allclose(jax.vmap(predict)(stacked).states, expected, atol=1e-10)
    gradient = jax.grad(lambda rom: predict(rom).states.sum())(roms[0])
    # Raising the centre raises all 81 × 12 predicted values directly, and acts like lowering x0.
    through_x0 = (
        roms[0].predict(x0 + 1e-5, TS).states - roms[0].predict(x0 - 1e-5, TS).states
    ).sum() / 2e-5
    np.testing.assert_allclose(gradient.basis.center, 81 * 12 - through_x0, rtol=1e-5)


def test_a_diverged_prediction_is_nan_and_not_ok():
    prediction = quadratic_rom().predict(MODES @ (1e3 * STARTS[0]), TS)
    assert not prediction.ok and np.isnan(prediction.states).all()


def test_parameters_outside_the_trained_range_warn(heat, heat_rom):
    with pytest.warns(jopinf.ExtrapolationWarning, match="0.001.*0.1"):
        assert heat_rom.predict(heat.initial_state, TIMES, params=0.2).extrapolated


def test_each_smaller_dimension_is_a_rom_with_its_recorded_score(heat_runs, heat_rom):
    level = heat_rom.record.searches["nested"][2]
    errors = [jopinf.evaluate(heat_rom.truncate(3), run).total.absolute for run in heat_runs]
    np.testing.assert_allclose(np.linalg.norm(errors), level.score, rtol=1e-5)


def test_errors_are_measured_in_the_inner_product(heat, heat_rom):
    run = heat.solve(0.02)
    errors, x = jopinf.evaluate(heat_rom, run), run.states[-1]
    error = np.asarray(heat_rom.predict(run.states[0], run.ts, params=0.02).states[-1]) - x
    projection_error = np.asarray(heat_rom.basis.decode(heat_rom.basis.encode(x))) - x
    norms = [np.sqrt(v @ heat.mass @ v) for v in (error, projection_error, x)]
    measured = errors.relative[-1], errors.projection[-1], errors.effectivity[-1]
    np.testing.assert_allclose(
        measured, [norms[0] / norms[2], norms[1] / norms[2], norms[0] / norms[1]], rtol=1e-7
    )


def test_an_input_function_is_not_cached_with_stale_values():
    gain = np.ones(2)
    inputs = lambda t: gain * pulse(t, jnp)  # noqa: E731
    first_states = driven_rom().predict(STARTS[0], TS, params=[0.5, 1], inputs=inputs).states
    gain = -gain
    assert (
        gap(
            driven_rom().predict(STARTS[0], TS, params=[0.5, 1], inputs=inputs).states, first_states
        )
        > 0.1
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": np.ones(4)}, "a state has shape"),
        ({"x0": np.full(3, np.nan)}, "x0 holds NaN"),
        ({"ts": TS[::-1]}, "must increase"),
        ({"params": None}, "params has 0 values, but the ROM was trained with 2"),
        ({"inputs": TS}, "inputs has 1 values"),
        ({"inputs": pulse}, "jax.numpy"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        driven_rom().predict(
            **{"x0": STARTS[0], "ts": TS, "params": [0.5, 1], "inputs": pulse(TS)} | changes
        )


def test_a_gradient_outside_the_trained_range_warns_too():
    rom = quadratic_rom()
    model = jopinf.Model.of("Ap", [-np.eye(3)])
    rom = jopinf.ROM(model, rom.basis, domain=Domain(jnp.array([[0.0], [1.0]])))
    with pytest.warns(jopinf.ExtrapolationWarning, match=r"params \[2"):
        slope = jax.jacfwd(
            lambda k: rom.predict(MODES[:, 0], TS, params=k).states[-1] @ MODES[:, 0]
        )(2.0)
    np.testing.assert_allclose(slope, -4 * np.exp(-8), rtol=1e-4)


def test_inputs_that_end_too_soon_are_refused():
    with pytest.raises(ValueError, match="inputs are sampled"):
        driven_rom().predict(
            STARTS[0], TS, params=[0.5, 1], inputs=jopinf.kernels.Samples(TS / 2, pulse(TS))
        )


@pytest.mark.parametrize("rank", [1, 3])
def test_a_state_with_many_entries_can_be_predicted(rank):
    # XLA gives long sums to a library, and fails on one inside a fused kernel.
    modes, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(5000, rank)))
    states = np.exp(-np.outer(TS, np.arange(1, rank + 1))) @ modes.T
    rom = jopinf.fit(jopinf.Trajectory(TS, states), "A", rank=rank, method="standard")
    np.testing.assert_allclose(rom.predict(states[0], TS).states, states, atol=1e-6)

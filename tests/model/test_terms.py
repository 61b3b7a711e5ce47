"""Tests of terms and their coefficients θ: monomials, the letters of a form, and interpolation."""

import jax.numpy as jnp
import numpy as np
import opinf
import pytest
import scipy.interpolate

from jopinf import Inputs, Interpolated, Intervals, Model, Params, Term, Trajectory, fit
from jopinf.kernels import monomials
from jopinf.model.coefficients import Coefficient, Moment
from jopinf.model.terms import parse_form


def make_moment(t=0.0, params=(), inputs=()):
    """Return the argument at which a coefficient is evaluated."""
    return Moment(*(jnp.asarray(a, float) for a in (t, t, params, inputs)))


def test_monomials_have_the_order_of_the_paper_and_of_opinf():
    x = jnp.array([2.0, 3, 5])
    assert monomials(x, 2).tolist() == [4, 6, 9, 10, 15, 25]
    assert monomials(x, 3).tolist() == [8, 12, 18, 27, 20, 30, 45, 50, 75, 125]
    np.testing.assert_array_equal(
        monomials(x, 4), opinf.operators.QuarticOperator.ckron(np.array(x))
    )


def test_the_letters_of_a_form_are_parsed_into_terms():
    assert parse_form("cApNp")[0] == (Term(0), Term(1, Params()), Term(1, Params() * Inputs()))


def test_a_padded_model_acts_as_before_on_the_old_modes():
    rng = np.random.default_rng(0)
    model = Model.of("cApH", [rng.normal(size=shape) for shape in ((2, 1), (2, 4), (2, 3))])
    np.testing.assert_allclose(
        model.resize(4)(0, [1, 2, 3, 4], [5, 6]), [*model(0, [1, 2], [5, 6]), 0, 0]
    )
    np.testing.assert_array_equal(model.resize(4).resize(2).matrix, model.matrix)


def test_a_product_of_coefficients_multiplies_every_pair():
    theta = (Params([1]) * Intervals([0, 1, 2]) * Inputs())(make_moment(1.5, [9, 2], [3, 4]))
    assert theta.tolist() == [0, 0, 6, 8]


def test_a_table_is_interpolated_and_its_repeated_nodes_averaged():
    by = Interpolated([2.0, 0, 1, 1], [[8.0], [0], [1], [3]])
    assert [by(make_moment(params=[p]))[0] for p in (0.5, 1, 1.5)] == [1, 2, 5]
    assert by.covers(make_moment(params=[2])) and not by.covers(make_moment(params=[2.001]))


def test_cubic_interpolation_equals_scipys_spline():
    nodes = np.array([0, 0.3, 1, 1.4, 3])
    expected = scipy.interpolate.CubicSpline(nodes, np.eye(5))(2.2)
    np.testing.assert_allclose(
        Interpolated(nodes, kind="cubic")(make_moment(params=[2.2])), expected, atol=1e-13
    )


def test_scattered_nodes_reproduce_a_plane_whatever_their_units():
    units = np.array([1e-9, 1e6])
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.4, 0.3]])
    by = Interpolated(nodes * units, 1 + nodes @ [2, 3])
    np.testing.assert_allclose(by(make_moment(params=[0.2, 0.5] * units)), 2.9)
    assert not by.covers(make_moment(params=[0.8, 0.8] * units))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: parse_form("AX"), "unknown letter 'X'"),
        (lambda: parse_form("AA"), "twice"),
        (lambda: Term(1.5), "whole number"),
        (lambda: Term(1, by=Params), "by must be"),
        (lambda: Intervals([1, 0]), "increasing"),
        (lambda: Interpolated([[0, 0], [1, 1], [2, 2]]), "do not span"),
        (lambda: Model.of("H", [np.ones((2, 2))]), r"shape \(2, 3\)"),
    ],
)
def test_bad_forms_raise_errors_that_name_the_problem(make, message):
    with pytest.raises(ValueError, match=message):
        make()


class SquaredInputs(Coefficient):
    """The new kind of coefficient that the contributors' guide shows."""

    steady = False
    reads = ("inputs",)
    symbol = "u²"

    def __call__(self, at):
        return at.inputs**2


def test_a_new_coefficient_only_has_to_declare_what_it_reads():
    ts = np.linspace(0, 2, 81)
    # This is the closed-form solution of x′ = −x + 3 u² with u = t, from x = 7.
    exact = (3 * (ts**2 - 2 * ts + 2) + np.exp(-ts))[:, None]
    run = Trajectory(ts, exact, inputs=ts)
    rom = fit(run, ["A", Term(0, by=SquaredInputs())], basis=False)
    np.testing.assert_allclose(np.ravel(rom.operators), [-1, 3], rtol=1e-5)
    np.testing.assert_allclose(rom.predict(exact[0], ts, inputs=ts).states, exact, rtol=1e-5)
    assert "A x + u²·c" in str(rom)
    with pytest.raises(ValueError, match="pass inputs="):
        rom.predict(exact[0], ts)

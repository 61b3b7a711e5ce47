"""The function `fit`, which learns a ROM from runs.

It checks the arguments, runs the model search, assembles the winner and issues the warnings. The
docstring of `jopinf.fitting` explains these steps.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jopinf import progress
from jopinf.compute import Compute, Workers, limit_blas_threads
from jopinf.data.derivatives import Scheme
from jopinf.data.trajectory import Trajectory
from jopinf.data.transform import Transform
from jopinf.fitting.advice import Advisor
from jopinf.fitting.assembly import assemble
from jopinf.fitting.candidates import Choose
from jopinf.fitting.checks import check_arguments
from jopinf.fitting.evaluation import Evaluator
from jopinf.fitting.neighbours import select
from jopinf.fitting.selection import CandidateTable
from jopinf.integrate.settings import Integrator
from jopinf.kernels.refinement import Refine
from jopinf.kernels.settings import Selection, Updates
from jopinf.kernels.tuning import Tune
from jopinf.model.model import Model
from jopinf.model.terms import Form
from jopinf.rom.rom import ROM


def fit(
    runs: Trajectory | Sequence[Trajectory],
    form: Form | None = None,
    *,
    rank: int | Sequence[int] | None = None,
    energy: float | None = None,
    basis: Any = None,
    inner_product: Any = None,
    transform: Transform | None = None,
    method: str = "auto",
    weights: Any = None,
    derivative: Scheme | None = None,
    discrete: bool | None = None,
    order: int | None = None,
    delays: int = 0,
    feedthrough: bool = False,
    held: Any = None,
    decoder: int | None = None,
    readout: Form | None = None,
    choose: Choose | None = None,
    start: ROM | Model | None = None,
    updates: int | Updates = 0,
    tune: bool | Tune = False,
    refine: bool | Refine = False,
    selection: Selection | None = None,
    integrator: Integrator | None = None,
    compute: Compute | None = None,
    dtype: Any = None,
) -> ROM:
    """Learn a reduced-order model (ROM) from snapshots by Operator Inference.

    The full state x is approximated in a basis V of r modes as x ≈ V x̂, after any centring and
    scaling. The reduced state x̂ obeys a polynomial ODE with one term for each entry of `form`:

        dx̂/dt = Σⱼ Oⱼ (θⱼ(t, p, u) ⊗ mⱼ(x̂))

    Here mⱼ(x̂) holds the monomials of the degree of term j, and its coefficients θⱼ are known
    functions of the time t, the parameters p and the inputs u. For example, the form `"cAHB"` means
    dx̂/dt = c + A x̂ + H x̂² + B u, where x̂² holds the quadratic monomials. The operators O = (O₁,
    O₂, …) are learned by regularised least squares:

        minimise ‖D Oᵀ − R‖² + ‖diag(ω) (O − guess)ᵀ‖²

    Each row of the data matrix D holds the products θⱼ ⊗ mⱼ at a snapshot, and the same row of R
    holds the time derivative there. The regression is solved for many regularisation weights ω, and
    these are compared by how well their models reproduce the training runs when integrated. The
    standard method does this once, at rank r. The nested method does it for the dimensions 1, …, r
    in turn, with each model as the initial guess for the next.

    Only `runs` is required, and every setting that you give is kept. If you leave out the form or
    the size of the basis, `fit` chooses it by cross-validation, together with the centring and the
    scaling. That takes longer, and `rom.record.trials` lists what was tried.

    Args:
        runs: The training data: one `Trajectory`, or a sequence of them. Each run has its own
            times, parameters and inputs.
        form: The terms of the model, as a list of `Term` and `Known` objects or as a string of
            letters: `c` constant, `A` linear, `H` quadratic, `G` cubic, `B` input, and `N` state
            times input. A `p` after a letter multiplies that term by the parameters, as in `"ApG"`.
            The suffixes `[p0]`, `[1/p]`, `[log p]`, `[p0^2]`, `[p0*p1]` and `[p0/p1]` multiply it
            by a function of the parameters, and `[~p0]` or `[~p]` interpolates its operator between
            the runs. By default the form is chosen.
        rank: The number of modes r in the POD basis. With `Transform(separate=True)`, it may be a
            sequence with one number for each variable. The rank is chosen if none of `rank`,
            `energy` and `basis` is given.
        energy: The share of the sum of squared singular values that the POD basis must hold, such
            as 0.9999. Give either `energy` or `rank`.
        basis: A basis to use in place of the POD: an `(n, r)` array for states of n entries, or
            another ROM's `basis`. Pass False if the states are already reduced. With `rank`, only
            the first modes are used.
        inner_product: The inner product in which the basis is orthonormal and errors are measured.
            Give an `(n,)` vector of weights, a dense or sparse symmetric positive definite `(n, n)`
            matrix such as a mass matrix, or `"volumes"` for the cell volumes of the mesh that the
            runs were read from. The default is the Euclidean inner product.
        transform: A `Transform`, which lifts, centres and scales the states and names their
            variables. By default the states are used as they are, unless the form or the rank is
            chosen.
        method: `"standard"`, `"nested"`, or the default `"auto"`, which runs both and keeps the
            better model. If the form or the rank is chosen, `"auto"` skips a nested search that is
            unlikely to win.
        weights: The regularisation weights ω to try. Give a `(candidates, terms)` array, a
            `(candidates,)` array of weights that all terms share, a function from the dimension to
            such an array, or a `Weights`. Arrays are taken literally, as in the paper. The default
            is a grid derived from the data, so that no unit changes the result.
        derivative: The scheme that estimates the time derivatives: an order of finite differences
            from 1 to 6, `"forward"`, `"trapezoid"`, `"compact"` (of order 8), `"compact16"`, or
            `"weak"` (for noisy data). By default the schemes that suit the data are compared. Runs
            that have `derivatives` use those.
        discrete: If True, learn the discrete-time model x̂(k+1) = f(x̂(k)) in place of an ODE,
            where f is the sum of the terms. By default the model is an ODE, but a fit that chooses
            its form may choose a discrete-time model. False rules that out.
        order: The order of the ODE, 1 or 2. With 2, the states are positions, and the form gives
            the acceleration from positions and velocities. The velocities are the runs'
            `derivatives`, or else are estimated. By default the order is 1, but a fit that chooses
            its form may choose 2.
        delays: The number of earlier states and inputs on which the next state also depends. It
            needs `discrete=True`, and is 0 by default.
        feedthrough: If True, the next state also depends on the next input, as for a sensor that
            responds within the same sample. It needs `discrete=True`.
        held: The behaviour of the inputs between their samples, as in `Trajectory`, for the runs
            that do not set it themselves. By default it is inferred from the data.
        decoder: The polynomial degree, 1, 2 or 3, of the map from reduced to full states. By
            default it is chosen if the rank is chosen, and is otherwise 1, or the degree that
            `start` has.
        readout: The form of the map from the reduced state to the runs' `outputs`, written like
            `form`. By default it is chosen.
        choose: A `Choose`, which caps the rank, the degree and the time when the form or the rank
            is chosen.
        start: A warm start. Give an earlier `ROM`, whose basis is kept and extended as needed, or a
            `Model` in the first modes of this fit's basis. Without `form`, the start's form is
            used. If the start's own form or rank was chosen and you give neither, it is chosen
            again, and the start competes with the new choice.
        updates: The number of iterative updates (the paper's Algorithm 2), or an `Updates`. Each
            update adds the model's own roll-out to the regression and solves it again. There are
            none by default.
        tune: True or a `Tune`, to tune the regularisation weights by gradient descent on the
            roll-out error. It is off by default.
        refine: True or a `Refine`, to refine the operators themselves by descent on the roll-out
            error. It is off by default.
        selection: A `Selection`, which sets how models are scored: the held-out data, the bound
            that they must stay within, and the stretches into which runs are cut.
        integrator: An `Integrator`, which sets the ODE solver and its tolerances for both the fit
            and the ROM's predictions. The default is that of `start`, or else `Integrator()`, which
            handles stiff models too.
        compute: A `Compute`, which sets the memory, cores, devices and progress bars.
        dtype: The precision of the fit, `jax.numpy.float32` or `jax.numpy.float64`. The default is
            float64 if `jax_enable_x64` is on. If it is off, the fit runs in float32, and refuses
            64-bit states unless you ask for float32 here.

    Returns:
        The fitted `ROM`. Call `rom.predict` to simulate it, and print it for a summary.
        `rom.operators` holds the learned operators, and `rom.record` the errors, the warnings and
        the history of the search.

    Raises:
        ValueError: If an argument is invalid or does not suit the runs, or if `fit` is called under
            `jax.jit`, `jax.vmap` or `jax.grad`. Use `jopinf.kernels` there.
        FitError: If no admissible model is found, for example because every roll-out diverges. This
            error is a subclass of `ValueError`.

    Warns:
        FitWarning: If the model or its data needs a second look, for example because the training
            error is large or the model diverges on a run that was left out. The warning suggests a
            remedy, and is kept in `rom.record.advice`.
        UserWarning: If the data was not taken quite as given, for example because a run was cut
            where its values jump.

    Examples:
        Learn dx̂/dt = κ A x̂ + G x̂³ from three runs of a heat equation with a cubic sink.

        >>> import jax, jopinf
        >>> jax.config.update("jax_enable_x64", True)
        >>> heat = jopinf.problems.CubicHeat(nodes=101)
        >>> runs = [heat.solve(kappa, end=0.2) for kappa in (0.001, 0.01, 0.1)]
        >>> rom = jopinf.fit(runs, "ApG", rank=4, inner_product=heat.mass)
        >>> [operator.shape for operator in rom.operators]
        [(4, 4), (4, 20)]

        Predict at a new κ, and compare with the full model.

        >>> truth = heat.solve(0.02, end=0.2)
        >>> prediction = rom.predict(truth.states[0], truth.ts, params=0.02)
        >>> prediction.states.shape
        (201, 101)
        >>> bool(abs(prediction.states - truth.states).max() < 0.01)
        True
    """
    # No local variable may be defined before this line, since `locals()` must be the arguments.
    runs, options = check_arguments(runs, dict(locals()))
    # On small matrices, further BLAS threads only take the cores from XLA. The size that matters is
    # that of the snapshots for the POD, and that of the regression for the search.
    is_small = sum(run.states.size for run in runs) < 10**7
    with Workers(options.compute) as workers:
        with limit_blas_threads(is_small):
            evaluator = Evaluator(runs, options, workers)
        if not options.is_choosing:
            is_small = evaluator.count_columns(evaluator.first) < 1000
        with limit_blas_threads(is_small):
            shows_progress = options.compute.progress if options.is_choosing else False
            with progress.show_bar("choosing", None, shows_progress) as advance:
                table = CandidateTable(evaluator, lambda label: advance(0, label))
                winner = select(table)
            rom, record = assemble(table, winner)
            advice = (*record.advice, *Advisor(table, winner, rom, record).list_advice())
    for warning in advice:
        warning.warn()
    texts = tuple(warning.in_words() for warning in advice)
    record = dataclasses.replace(record, advice=advice, warnings=texts)
    return dataclasses.replace(rom, record=record)

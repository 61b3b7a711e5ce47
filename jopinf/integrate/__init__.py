"""Integration of a model over time, for scores, predictions and their derivatives.

`system` sets a run up as a `diffrax.ODETerm` with a solver. `stepping` takes the steps, and
`rollout` collects the states and supplies their derivatives, with step control from `probes`.
`settings` holds `Integrator`. `loops` and `fusion` are JAX utilities that `kernels` uses too.

**The single step always goes through diffrax's solver interface** (`init`, `step` and
`interpolation_cls`). The code behind that interface depends on the settings:

- A solver that the user names, such as Dopri5 or Kvaerno5, is diffrax's own code, with the two
  exceptions below. A discrete-time model is stepped by `diffrax.Euler`.
- Tsit5, which the default tries first, is replaced by our `LeanTsit5`. It has diffrax's tableau,
  but compiles to less code and reports stiffness.
- `ImplicitEuler` with a fixed step, on a model whose Jacobian is constant, is replaced by our
  `EndpointEuler` on operators that are multiplied by one matrix inverse.
- `Exponential`, the default for a run that proves stiff, is ours. diffrax has no such method.

**The loop around the steps is our own**, `stepping.Stepper`, and so is its step-size control. It
computes every score of the search, and by default every roll-out and prediction and their
derivatives. `diffeqsolve` is not used there, for these reasons:

- It shows the states only at the end, whereas scoring accumulates the error during the run and
  stops a candidate as soon as that cannot win.
- It compiles to a large program, whereas our loop is small enough to become one CPU kernel.
- `kernels.lane_scoring` advances a batch one step at a time, so that each element of the batch can
  move on to its next roll-out without waiting for the others.
- Our loop can be differentiated in both forward and reverse mode, when it runs as nested scans.

**`diffrax.diffeqsolve` is called in one place**, `adjoints.solve_with_diffeqsolve`, and only if the
user sets `Integrator(adjoint=...)`. That is also the only use of diffrax's controllers:
`PIDController` for adaptive steps (fixed steps have a small controller of ours), and
`ClipStepSizeController` at jumps. Even then our loop runs first, to find out whether the run can be
solved and whether it is stiff. With `BacksolveAdjoint`, `diffeqsolve` gets diffrax's own Tsit5.

Two integrators lie outside this package and use neither loop: `kernels.gauss_newton` propagates
sensitivities with `compute_phi_functions`, and exported C carries its own solvers.
"""

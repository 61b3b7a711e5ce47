"""The reduced model: its terms, their coefficients, and the parameters and inputs that drive it.

A model of rank r, with the reduced state x, is

    dx/dt = Σ_j O_j (θ_j(t, params, inputs) ⊗ m_j(x)) + Σ_k f_k(t, x, params, inputs)

and a discrete-time model has x(t + step) on the left. Term j has the learned operator O_j, a vector
of coefficients θ_j, and the monomials m_j(x) of one degree. The f_k are `Known` functions.

`terms` defines the terms and monomials, `coefficients` the θ, `model` the pytree that adds the
operators, and `drive` the parameters and inputs of a run. `polynomial` is the same sum for decoders
and outputs. `letters` and `table` let the model search share compiled programs between forms, and
`transfer` serves warm starts. `tracing`, `tangents` and `functions` are JAX utilities.

**A new kind of coefficient.** A function passed as `Term(by=...)` needs no change to jopinf, but it
is neither stored in the ROM file nor exported. A built-in kind needs the following, where paths are
relative to `jopinf/`:

1. Subclass `Coefficient` in `model/coefficients.py`. Define `__call__`, set `steady = False` if θ
   varies along a run, and override `covers` if θ is not defined everywhere. Name the class in the
   error of `as_coefficient`, export it in `__init__.pyi`, and list it in the API reference and in
   the documentation's table of coefficients. The regression needs no change.
2. ROM file: add the class to `KINDS` in `rom/file.py`. Its fields become part of the format.
3. Table of forms: `fits_table` in `model/table.py` accepts any steady coefficient. It rejects all
   others but `Inputs`, and such a form is then scored by a compiled program of its own.
4. C and FMU export: add the class to `WRITABLE` in `export/files.py` and write its C expression in
   `Thetas` in `export/polynomials.py`. Range checks go into `export/source.py`. A class that is not
   in `WRITABLE` is refused.
5. Summary: give it a symbol in `rom/summary.py`, or the printed equation silently omits it.
6. Extend the type checks that tell what a form depends on. Nothing reports one that is missed.
    - Parameters, checked as `(Params, Interpolated)`: `integrate/system.py`,
      `rom/drive_arguments.py`, `rom/prior.py`, `rom/timescales.py`, `fitting/assembly.py` and
      `fitting/readout.py`.
    - Inputs, checked as `Inputs`: `Model.reads_inputs` (without which a roll-out drops the inputs),
      `data/augmentation.py`, `rom/drive_arguments.py`, `rom/timescales.py`, `rom/exchange.py`,
      `fitting/advice.py` and `export/polynomials.py`.
    - Time, checked as `Intervals` or `Function`: `jumps` and `find_first_time` in `model/terms.py`,
      the longest step in `integrate/system.py`, `rom/exchange.py` and `rom/timescales.py`.
    - A limited range: `kernels/feasibility.py` for the training runs, and `rom/domain.py` for
      predictions.
7. Optionally, let it take defaults from the runs (`data/packing.py`), change its nodes in a warm
   start or a fold (`model/transfer.py`, `fitting/validation.py`), enter the stability guarantee
   (`rom/state_bound.py`) or a readout (`rom/output_forms.py`), have a spelling (`parse_factor`),
   and be proposed by the model search (`model/letters.py`, `fitting/neighbours.py`).

**A new kind of term.** Any degree works already, and a new letter is an entry in `LETTERS`, which
`model/letters.py` orders by and the error of `parse_form` lists. A new constraint on an operator is
a field of `Term`, with a default so that older ROM files still open. `kernels/constraints.py`
imposes it. `kernels/feasibility.py`, `data/augmentation.py`, `fitting/evaluation.py`,
`fitting/advice.py`, `rom/state_bound.py`, `rom/summary.py` and `cli/options.py` test such fields
too. A learned term that is not polynomial in x has no such place: every user of `monomials`,
`list_monomial_modes` and `count_monomials` would change. Use a `Lift` or a `Known` function for
that.
"""

"""The reduced model: its terms, their coefficients, and the parameters and inputs that drive it.

A model of rank r, with the reduced state x, is

    dx/dt = Σ_j O_j (θ_j(t, params, inputs) ⊗ m_j(x)) + Σ_k f_k(t, x, params, inputs)

and a discrete-time model has x(t + step) on the left. Term j has the learned operator O_j, a vector
of coefficients θ_j, and the monomials m_j(x) of one degree. The f_k are `Known` functions.

`terms` defines the terms and monomials, `coefficients` the θ, `model` the pytree that adds the
operators, and `drive` the parameters and inputs of a run. `polynomial` is the same sum for decoders
and outputs. `letters` and `table` let the model search share compiled programs between forms, and
`transfer` serves warm starts. `tracing`, `tangents` and `functions` are JAX utilities.

docs/contributing.md tells where a new kind of term or coefficient goes.
"""

"""The pure layer of jopinf: Operator Inference as functions for `jax.jit`, `vmap` and `grad`.

`jopinf.fit` checks values, tries several forms and writes warnings, so JAX cannot transform it. The
functions here, called kernels, are the computation beneath it. They take and return arrays and
pytrees. They check shapes and settings but not the values of the data, and they print nothing. A
whole fit reads:

    modes = pod(snapshots, rank)       # the basis V, with which you reduce the runs
    data = pack(runs, form)            # the reduced runs as arrays; times must be concrete
    problem = prepare(data)            # one QR factorisation of the data matrix D
    model = nested(problem).model      # Algorithm 1; `standard` solves at the full rank only
    solution = rollout(model, x0, ts)  # a prediction

The parts of the search are public too. `solve` learns one model for each row of regularisation
weights, `judge` scores many models by their roll-out error, `rollout_score` scores one model with
derivatives, and `select` chooses among them.

The algorithms, sections and letters are those of N. Aretz and K. Willcox, *Nested Operator
Inference for Adaptive Data-Driven Learning of Reduced-order Models*. In array shapes, r is the
rank, n the number of columns of D, and k the number of snapshots. A level is one dimension s of
Algorithm 1, and a candidate is one choice of weights, or the model that it gives.

To read the source, begin with `nested.py` (Algorithm 1), `updates.py` (Algorithm 2) and
`regression.py` (Algorithm 3). `expansion.py` and `sweep.py` hold the steps of one level,
`weights.py` the candidates, and `scoring.py` the definition of the score.
"""

from jopinf.data.packing import pack
from jopinf.integrate.rollout import rollout
from jopinf.kernels.batches import judge, solve
from jopinf.kernels.expansion import Span
from jopinf.kernels.modes import pod
from jopinf.kernels.problem import prepare
from jopinf.kernels.search import nested, standard
from jopinf.kernels.selection import select
from jopinf.kernels.settings import Search
from jopinf.kernels.tuning import rollout_score
from jopinf.model.drive import Drive, Samples
from jopinf.model.terms import monomials

__all__ = [
    "Drive", "Samples", "Search", "Span", "judge", "monomials", "nested", "pack", "pod", "prepare",
    "rollout", "rollout_score", "select", "solve", "standard",
]  # fmt: skip

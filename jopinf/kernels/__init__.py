"""The pure layer: arrays and pytrees in and out, for use under `jax.jit`, `vmap` and `grad`.

    modes = pod(snapshots, rank)
    data = pack(runs, form)              # reduced runs as arrays; their times must be concrete
    problem = prepare(data)              # one QR of the data matrix
    models = solve(problem, weights)     # Algorithm 3 for a batch of weights
    scores, status = judge(problem, models.matrix)
    levels = nested(problem)             # Algorithm 1, with 2 and 3 inside: the search of `fit`

Nothing here checks values, touches files or prints.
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

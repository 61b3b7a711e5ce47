"""The model search: the part of a fit that runs in Python on the host and calls the kernels.

A fit is two searches, one inside the other. The inner search is the paper's Algorithm 1: for one
form and one rank, it solves the regression for a grid of regularisation weights, rolls out each
model, and keeps the best. The outer search chooses everything else. It is a local search over
candidates, where a `Candidate` has one field for every choice: the form, the rank, the centring,
the derivative scheme, the method, and so on. The fields that the user gave are fixed, and the
others are open.

The outer search repeats three steps. A rule proposes neighbours of the leader, which is the best
candidate so far. Each neighbour is trained by the inner search, and cross-validated if it may win.
One score then decides which candidate leads. The score is the geometric mean of the errors on the
training runs and on unseen data, times a surcharge for risks that the errors do not show.

If the form or the rank is open, candidates are first screened: they are trained on a coarse grid of
weights, in compiled programs that many forms and ranks share. Only the leader then gets a final
search, which is the full inner search. If both are given, the fit begins with the final search.

A fit passes through the files in this order:

1. `fit` is the entry point. `checks` turns its arguments into `Options`, which hold the requested
   candidate and its open fields, and `warm` adds what a warm start settles.
2. `neighbours` runs the outer search and holds its rules. `candidates` defines `Candidate`.
3. `evaluation` prepares a candidate's data and trains it, and `search` runs the inner search.
4. `validation` cross-validates the candidate and tests its stability.
5. `selection` keeps the table of all candidates, scores them and picks the leader.
6. `assembly` turns the winner into a ROM. `readout` adds outputs and a curved decoder, and
   `descents` refines the operators. `descents` also tunes the weights during step 3.
7. `advice` finds the problems that remain, tries remedies, and returns the warnings.

`greedy` stands outside this order, and calls `fit` repeatedly. The search's thresholds are in
`jopinf.thresholds`. Unless a docstring says otherwise, an error in this package is a share of the
data's variation: the root mean square distance of a snapshot from the mean of its run. The
attainable error is the root sum of squares of the projection error and the noise.
"""

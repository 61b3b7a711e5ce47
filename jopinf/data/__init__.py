"""The training data, from a user's runs to the arrays that the kernels take.

A run is a `Trajectory`, whose names and units are kept in a `Layout`. The snapshots of all runs are
lifted, centred and scaled (`Transform`), and their POD gives a `Basis`. The runs are then reduced
to that basis, and packed with the stencils of their time derivatives into `Data`.
"""

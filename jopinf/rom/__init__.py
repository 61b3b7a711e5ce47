"""The fitted reduced-order model (ROM), and everything that is computed from one.

`jopinf.fitting` builds a ROM; `jopinf.export`, `jopinf.plots` and `jopinf.cli` use it. Start
reading at `rom`, whose methods check their arguments and call the other modules.

The ROM and its parts:

- `rom`: the class `ROM`, and `load`.
- `readout`: the learned outputs, as functions of the reduced state and the drive.
- `output_forms`: the choice of each output's form.
- `record`: the record of the fit.
- `entries`: the names of a state's entries, and their selection by `at=`.

Prediction:

- `drive_arguments`: the user's parameters and inputs, checked and turned into a `Drive`.
- `input_lags`: the inputs at other steps, for a model with delays or feedthrough.
- `forecast`: the roll-out itself, which is a pure function.
- `prediction`: the result of `ROM.predict`.

Detection of extrapolation:

- `domain`: the region that the training runs covered, and the checks against it.
- `ranges`: the check that states and inputs stay near their training ranges.
- `leverage`: the check that the regression determined the model along a run.
- `extrapolation`: the warnings for failed checks.

Errors against data:

- `run_prediction`: the prediction of a given run, from that run's initial state and drive.
- `measures`: `evaluate`, which compares that prediction with the run.
- `blending`: interpolation of the training runs, as a baseline for the ROM.
- `assessment`: the errors that a fit reports.

Uncertainty:

- `refits`: the models of the cross-validation, which the ROM keeps.
- `training_error`: the size and location of the training error.
- `error_bars`: the error bars of a prediction, from the refits and the training error.
- `coverage`: the test of those error bars on a run.
- `bands`: `ensemble`, which draws operators from their posterior.

Estimation from sensors:

- `assimilation`: `assimilate`, which estimates the parameters and the initial state.
- `prior`: the prior for those unknowns.
- `sensors`: the misfit of the readings, and its minimisation.

Analysis and description:

- `spectra`: linearisation, eigenvalues and mode shapes.
- `steady`: steady states.
- `timescales`, `stability`: the time constants and the spectrum at a typical training state.
- `state_bound`: the bound on the state that follows from a model's structure.
- `summary`, `equation`: the text that printing a ROM shows.
- `parts`: the protocol through which these modules see a ROM, which they cannot import.

Storage and conversion:

- `file`: the HDF5 file format.
- `exchange`: conversion to and from the `opinf` package.
"""

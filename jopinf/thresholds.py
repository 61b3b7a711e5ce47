"""Every number by which the model search decides, with its reason.

Errors are shares of the data's variation. Each number has a test in `tests/fitting` that fails
without it.
"""

# Which of two candidates is better.

NEARLY = 1.25
"""Scores within this factor are equal, since a fold's luck moves a score as much."""
CLEARLY = 2.0
"""A change that costs the user something, such as following advice, must gain this factor."""
SURCHARGE = 3.0
"""A score grows by this factor for each thing that the user would not expect: a map, a second
order, a smooth input that is held, too few modes for an output, or a blow-up between the runs."""
RICHNESS = 0.25
"""Richer forms extrapolate worse, so a score grows as this power of the entries for each mode."""
OVERFIT = 30.0
"""A training error this far below the unseen error only shows that a model is too free."""
LOST = 3.0
"""No fold counts with more than this error, so that one that diverged still leaves an order."""
EXACT = {"float64": 1e-6, "float32": 1e-4}
"""Below this score there is nothing to gain, since the integrator's own error is of that size."""

# When a model is good enough to leave alone.

POOR = 0.3
"""An error above this one is warned of, since holding the mean is then not much worse."""
FOLLOWS = 0.1
"""A model follows its runs up to this error. Beyond it, other kinds of model are tried."""
SMALL = 2e-3
"""An error below this one is not worth a further search or a warning."""
VISIBLE = 0.01
"""An error above this one shows in a plot, and is worth a search that must be compiled."""
AT_FLOOR = 1.05
"""Within this factor of what the basis and the noise allow, no other derivative can gain."""
ROOM = 1.5
"""Beyond this factor a better regression may gain, as may another rank."""
FAR = 10.0
"""An error this many times what the basis and the noise allow has a cause worth finding."""
USELESS = 0.9
"""A refit with this error is no better than zero, so nothing can make it worse."""
EXPLAINED = 0.01
"""A form that leaves less than this share of the derivatives is right, however it rolls out."""
OVERDETERMINED = 5
"""A small residual speaks for a form only if each column has this many rows."""
DETERMINED = 2
"""Where no data can be left out, a model is believed only if each column has this many rows."""
ALIKE = 1e-8
"""Below this ratio of singular values, even the lightest default weights hide some columns."""

# What the runs show.

NOISY = 0.7
"""Roughness is taken for noise unless some model fits the runs to within this share of it."""
SENSITIVE = 100.0
"""Chaos enlarges a small change of the start by more than this. A limit cycle only shifts."""
RETURNS = 0.2
"""A run has settled if its end stays this near to states that it had before."""
LONG = 8.0
"""A model of settled runs must stay bounded for this many windows more, as forecasts ask that."""
STEADY = 0.02
"""An orbit may change its size by this much in that time, since its sampling blurs the size."""
MARGIN = 100.0
"""Between the runs a model may go this many deviations far, as a constant input truly may."""
HIDDEN = 1e-2
"""Inputs that add up to a constant but for this share cannot be told from a constant term."""
CONSTANT = 1e-9
"""What varies by less than this share of its size is round-off, and is measured by that size."""
DRIFT = 1e-3
"""A quantity that varies by less than this share may be constant but for the solver's drift."""
OFFSET = 2.0
"""Data whose mean is this many deviations is centred first, as it would otherwise waste a mode."""
TRAVELS = 0.05
"""Where the basis misses this share, patterns may travel out of it, so a forecast is tested."""

# What the search may spend.

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48)
"""The ranks to try lie about a fifth apart, since closer ones score alike."""
COLUMNS = 300
"""A form that has not yet led is tried up to this many columns, and a leading one up to twice."""
FOLDS = 3
"""At most this many groups of runs are left out in turn, which is the fewest that have a median."""
TAIL = 0.2
"""This share of each run's end is left out as a forecast."""
LEAST_WEIGHTS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""A model that is too free is tried with its weights starting at these, or at every other."""
LIGHTEST = 1e-15
"""Fine sampling makes columns so alike that the weights must start just above round-off."""
DAMPINGS = (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
"""Less damping than these changes nothing, and more leaves no dynamics."""
STRETCHES = (8, 64, 512)
"""Runs that no model follows are cut into this many stretches, of at least four steps each."""

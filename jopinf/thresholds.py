"""The thresholds by which the model search in `jopinf.fitting` decides, each with its reason.

Errors are shares of the data's variation, which is the root mean square distance of a snapshot from
the mean of its run. The attainable error is the root sum of squares of the projection error and the
noise. Each number has a test in `tests/fitting` that fails without it.
"""

# Comparing candidates.

TIE_FACTOR = 1.25
"""Scores within this factor count as equal, since the choice of folds moves a score as much."""
CLEAR_GAIN = 2.0
"""A change that costs the user something, such as following advice, must gain this factor."""
SURCHARGE = 3.0
"""A score is multiplied by this factor for each property that the user would not expect: a
discrete-time model, a second order, a smooth input that is treated as held, too few modes for an
output, or a blow-up between the training runs.
"""
RICHNESS_POWER = 0.25
"""Richer forms extrapolate worse, so a score grows as this power of the columns per mode."""
OVERFIT_RATIO = 30.0
"""A training error this many times smaller than the error on unseen data shows overfitting."""
LOST_ERROR = 3.0
"""A model with this error has lost the run. The error of a fold is capped here, so that candidates
can still be ordered when one of their refits diverges.
"""
EXACT = {"float64": 1e-6, "float32": 1e-4}
"""The score below which nothing can be gained, in each precision, since the integrator's own error
is of that size.
"""

# Deciding whether a model is good enough.

POOR_ERROR = 0.3
"""An error above this one causes a warning, since predicting the mean is then not much worse."""
GOOD_ERROR = 0.1
"""A model follows its runs if its error is below this one. If not, other kinds are tried."""
SMALL_ERROR = 2e-3
"""An error below this one is not worth a further search or a warning."""
VISIBLE_ERROR = 0.01
"""An error above this one shows in a plot, and is worth a search that needs a new compilation."""
NEAR_FACTOR = 1.05
"""Within this factor of the attainable error, no other derivative scheme is worth trying."""
ROOM_FACTOR = 1.5
"""Beyond this factor of the attainable error, a better regression may gain. A lower rank must score
better by the same factor to be advised.
"""
FAR_FACTOR = 10.0
"""An error this many times the attainable error has a cause that is worth finding."""
USELESS_ERROR = 0.9
"""A refit with this relative error is no better than predicting zero, so refinement is not blamed
for making it worse.
"""
SMALL_RESIDUAL = 0.01
"""A form whose regression leaves less than this share of the time derivatives unexplained is taken
to be right, even if its roll-outs are poor.
"""
OVERDETERMINED_ROWS = 5
"""A small residual is evidence for a form only if the regression has this many rows per column."""
DETERMINED_ROWS = 2
"""If no data can be left out, the training error is trusted only above this many rows per column.
"""
ILL_CONDITIONED = 1e-8
"""If the ratio of the data matrix's smallest to its largest singular value is below this one, even
the lightest default weights suppress some of its directions.
"""

# Recognising patterns in the runs.

NOISE_SHARE = 0.7
"""Roughness in the data is taken for noise, unless a model's error is below this share of it."""
CHAOTIC_GROWTH = 100.0
"""Chaos amplifies a small change of the initial state by more than this factor, whereas a limit
cycle only shifts its phase.
"""
RETURN_DISTANCE = 0.2
"""A run has settled if its end returns to earlier states, within this share of the variation."""
LONG_WINDOWS = 8.0
"""A model of settled runs must stay bounded for this many further training windows, since users
forecast that far.
"""
ORBIT_TOLERANCE = 0.02
"""Over `LONG_WINDOWS`, the size of an orbit may change by this share of the variation, since
sampling blurs the measured size.
"""
BLOW_UP_MARGIN = 100.0
"""Between the training runs, a model blows up only if it exceeds this multiple of the data's
deviation. The bound is wide because a constant input can truly drive a system far.
"""
CONSTANT_INPUT_TOLERANCE = 1e-2
"""If a combination of the inputs is constant to within this share, the regression cannot tell the
inputs from a constant term.
"""
ROUND_OFF_SHARE = 1e-9
"""A variation below this share of a quantity's size is round-off. The errors of such a quantity are
measured against its size instead.
"""
DRIFT_SHARE = 1e-3
"""A quantity that varies by less than this share may be constant but for the solver's drift."""
CENTRING_OFFSET = 2.0
"""If the data's mean exceeds this many deviations, centring is tried first, since the mean would
otherwise use up a mode.
"""
TRAVELLING_ERROR = 0.05
"""Above this projection error, patterns may be travelling out of the basis, so the cross-validation
also tests a forecast.
"""

# Limiting the cost of the search.

RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48)
"""The ranks that are tried. They lie about a fifth apart, since closer ones score alike."""
MAX_COLUMNS = 300
"""The most columns of the data matrix with which a form is screened. A leading form may have twice
as many, and a form at a rank that the user gave four times as many.
"""
FOLDS = 3
"""The most groups of runs that are left out in turn. Three is the fewest with a useful median."""
TAIL_SHARE = 0.2
"""The share at the end of each run that is left out to test a forecast."""
LEAST_WEIGHTS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
"""The values of `Weights.least` that are tried on a model that overfits. Screening tries every
second one.
"""
LIGHTEST_WEIGHT = 1e-15
"""The value of `Weights.least`, just above round-off, that is tried if fine sampling makes the
columns of the data matrix nearly dependent.
"""
DAMPINGS = (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
"""The values of `Weights.damping` that are tried. Less changes nothing, and more suppresses the
dynamics.
"""
STRETCH_COUNTS = (8, 64, 512)
"""The numbers of stretches into which runs are cut if no model follows them whole. A stretch must
have at least four steps.
"""

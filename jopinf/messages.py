"""The texts of a fit's warnings, which `Advice.of` in `jopinf.wording` fills in.

A placeholder `{name}` stands for a value that the fit measured, and `{name:%}` prints it as a
percentage. A placeholder `<name>` stands for a setting. It is filled in last, as an argument of
`fit` in Python or as a flag on the command line.
"""

_FITS = "the training error is only {error:%} of {unit}, but "
_TEST_IT = "test it before you rely on it, or add runs"
_JUDGED = "candidates were judged on {stretches} stretches of each run. "
_UNTRIED = "{cause}. No change that the fit could try helps; try {untried}"

# Each warning code maps to its finding and its default remedy. An empty default means that the
# warning is only given together with one of the `REMEDIES`.
WARNINGS = {
    "input-timing": (
        "the runs fit best if each sample of the inputs {act}",
        "predictions assume the same; pass <held> to confirm it",
    ),
    "held-inputs": (
        "inputs of runs {runs} only jump between constant levels, so each sample was taken to hold "
        "until the next",
        "pass <held> to confirm it",
    ),
    "misread-inputs": ("the training error is {error:%} of {unit}", ""),
    "constant-inputs": (
        "the inputs cannot be told from a constant in these runs, so {outcome}",
        "add a run in which they switch off",
    ),
    "idle-term": (
        "coefficients {numbers} of term {term} are zero on all training data, so their operators "
        "stay zero",
        "add runs that excite them, or drop them from the form",
    ),
    "chaos": (
        "the model follows no whole run, and it amplifies small changes, as in chaos",
        _JUDGED + "Trust short forecasts only",
    ),
    "unstable-plant": (
        "the model diverges under the runs' own inputs, as a plant does without its controller",
        _JUDGED + "Use it in a closed loop, or for short forecasts",
    ),
    "stretches-only": (
        "the model follows stretches of the runs, but over whole runs it {is_off} of {unit}",
        "trust short forecasts only",
    ),
    "poor-fit": (
        "the model fits its own training data badly: it {is_off} of {unit}, where the basis allows "
        "{floor:%}",
        _UNTRIED,
    ),
    "above-floor": (
        "the training error, {error:%} of {unit}, is far above the {allowed:%} that the basis and "
        "the noise allow",
        _UNTRIED,
    ),
    "needs-velocity": (
        _FITS + "started at rest the model is off by {plain_error:%}",
        "give predict each run's starting velocity",
    ),
    "poor-forecast": (
        _FITS + "refitted without the last fifth of each run the model {forecast} there",
        "trust no forecast, or train on longer runs",
    ),
    "diverges-unseen": (_FITS + "refitted without a run the model diverges on that run", _TEST_IT),
    "drifts": (
        _FITS + "in the long run the model leaves the orbit on which the runs have settled",
        "trust no long forecast",
    ),
    "blows-up": (
        _FITS
        + "the model may blow up in a long run, between the runs' starts and params, or under "
        "constant inputs",
        _TEST_IT,
    ),
    "constant-quantity": (
        "what varies by less than a thousandth could not be learned, and was taken to be constant "
        "but for the solver's drift",
        "if it matters, pass <scale>",
    ),
    "small-quantity": (
        "{which}",
        "if they are other quantities, name the variables and pass <scale>",
    ),
    "poor-quantity": (
        "the state as a whole fits, but parts of it are off by much of their variation: {which}",
        _UNTRIED,
    ),
    "poor-output": (
        "outputs are off by much of their variation: {which}",
        "{first}raise the rank, or add what they depend on to the states, inputs or params",
    ),
    "time-limit": (
        "the choice of form and rank was cut short at {seconds:g} s, after {trials} trials",
        "allow more time, and it may find a better model",
    ),
    "idle-modes": (
        "the last {idle} of {modes} modes were never learned, since no candidate beat their guess",
        "lower the rank, or try <method>",
    ),
    "rejected-later": (
        "a candidate with an error of {better:%}, against the model's {error:%}, was rejected for "
        "leaving the bound after the training window",
        "if the system truly does, pass <horizon>",
    ),
    "high-rank": (
        "rank {modes} does {factor:.2g} times worse than rank {rank}, on the training data and on "
        "data left out together",
        "",
    ),
    "refinement-harms": (
        "refinement lowered the training error, but on data that was left out it raised the error "
        "from {before:%} to {after:%}",
        "",
    ),
    "start-kept": (
        "no model of rank {wanted} fits these runs as well as start, so start was kept, at rank "
        "{kept}",
        "try a richer form or more snapshots",
    ),
    "start-forgotten": (
        "a new model fits best, but it knows nothing of {count} of start's training runs",
        "pass those runs too",
    ),
    "worse-than-start": (
        "start fits these runs to {before:%}, and the new ROM only to {after:%}",
        "keep start, or fit without it",
    ),
    "greedy-stopped": (
        "greedy stopped early, and its ROM lacks the last run, because {reason}",
        "the runs are returned with it",
    ),
}

# A fit names one of these remedies only after it has tried the change and seen it work. The
# exception is "no refinement", for which it has compared the model before and after refinement.
REMEDIES = {
    "higher rank": "raise the rank, as with <rank>",
    "lower rank": "fit with <rank>",
    "derivative": "the derivatives are too rough, so leave <derivative> to its default",
    "weights": "the weights do not suit, so leave <weights> to its default",
    "timing": "the inputs do something else between their samples; pass <held>",
    "lag": "the inputs act {when} than they were recorded; shift them {when} by a sample or more",
    "feedthrough": "the state answers the inputs within the same sample; pass <feedthrough>",
    "stretches": "a model follows short stretches, as of a chaotic system or of a plant that is "
    "unstable without its controller; pass <segments>",
    "no structure": "the data does not keep the form's structure in this inner product; leave out "
    "<structure>, or give the inner product whose norm is the energy",
    "lower degrees": "centring moves a part of each term into the degrees {degrees}, which the "
    "form lacks; add those terms (such as c), or do not centre",
    "letters": "the form leaves {before:%} of the changes unexplained, and with the letters "
    "{letters} only {after:%}; add those",
    "order": "a second order does better, so pass <order> if the states are positions; "
    "otherwise try a map with delays",
    "structure": "a model that cannot gain energy does better, so set {changes}",
    "no refinement": "for forecasts, fit without <refine>, or add runs",
}

# A fit names one of these likely causes of a large error if no remedy that it tried has worked.
CAUSES = {
    "basis": "the basis misses most of that",
    "coarse": "the snapshots barely resolve the motion",
    "form": "the form leaves {:.0%} of the changes unexplained, as when it lacks a term, the state "
    "lacks variables or the inputs are noisy",
    "drift": "small errors add up along the runs",
}

"""The groups of options that commands share, and their conversion to the library's arguments.

Each group is a dataclass. cyclopts makes an option of each field, and takes the string below the
field as its `--help` text, in Markdown. Imports that need JAX are inside functions, to keep
`--help` fast.
"""

import dataclasses
import itertools
import pathlib
import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import jopinf
from jopinf.errors import parse_slice, require
from jopinf.limits import MOST_TIMES

# An option of this type may be given several times.
Repeatable = Annotated[list[str] | None, Parameter(negative=())]


def parse_numbers(text: str, option: str) -> Any:
    """Parse `1,2.5,4` or `START:STOP:COUNT` into an array. Errors name the flag `option`."""
    import numpy as np

    try:
        if ":" in text:
            start, stop, count = text.split(":")
            ends, size = (float(start), float(stop)), int(count)
        else:
            return np.array([float(item) for item in text.split(",")])
    except ValueError:
        raise ValueError(
            f"{option} must be numbers such as 1,2.5,4 or START:STOP:COUNT; found {text!r}."
        ) from None
    require(
        0 < size <= MOST_TIMES,
        f"{option} must have from 1 to {MOST_TIMES:,} numbers; found {size:,}.",
    )
    return np.linspace(*ends, size)


def parse_params(text: str) -> Any:
    """Parse `1,2.5` into an array, or `k=1,h=2.5` into a dict."""
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(name for name, *_ in pairs):
        return parse_numbers(text, "--params")
    values = parse_numbers(",".join(value for *_, value in pairs), "--params")
    return {name.strip(): value for (name, *_), value in zip(pairs, values, strict=True)}


def split_names(text: str | None) -> list[str] | None:
    """Split an option's text at its commas. Return None if the option was not given."""
    return None if text is None else [name.strip() for name in text.split(",")]


@Parameter(name="*", group="Reading data")
@dataclasses.dataclass
class ReadingOptions:
    """The options that control how data files are read."""

    states: str | None = None
    """The fields, arrays or columns that hold the states, separated by commas: names, indices from
    0, or a range such as 1:8."""
    time: str | None = None
    "The array or column that holds the times. Use `--time none` if the file has no times."
    dt: float | None = None
    "The time step, for a file without times."
    time_axis: int | None = None
    "The axis of the array of states along which time runs, counted from 0."
    params: Repeatable = None
    """The parameters: their names in the file, their values, or pairs such as k=2,h=5. Give this
    option once for all runs, or once for each run."""
    inputs: str | None = None
    "The arrays or columns that hold the inputs."
    held: Annotated[bool | None, Parameter(negative="--not-held")] = None
    """With --held, each sample of the inputs stays constant until the next. With --not-held, the
    samples are interpolated smoothly."""
    held_inputs: str | None = None
    "The names in --inputs that are held, if the other inputs are not. Use it instead of --held."
    held_before: bool = False
    """Hold each sample of the inputs over the step that ends at its time, which is how implicit
    solvers log their loads."""
    outputs: str | None = None
    "The arrays or columns that hold the outputs, or quantities of interest."
    table: Repeatable = None
    """Another file that holds the inputs or outputs, which are matched to the run by time. Give
    this option once for all runs, or once for each run, and separate several files for one run by
    commas. The postProcessing folder of an OpenFOAM case is searched without this option."""
    derivatives: str | None = None
    "The arrays or columns that hold the time derivatives of the states."
    decimal: Literal[".", ","] | None = None
    "The decimal mark of a text table."
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    "Read a date such as 01/02/2024 with the day first, or with the month first."
    runs: str | None = None
    "The runs to read from a file that holds several: a list such as 0,2,5, or a range such as 0:8."
    run_axis: str | None = None
    """The axis of the array of states that indexes runs. Use `--run-axis none` if the file holds
    only one run."""

    def list_params(self) -> list[Any]:
        """Parse each use of --params into an array, a dict, or a list of names in the file."""
        param_sets = []
        for text in self.params or ():
            try:
                param_sets.append(parse_params(text))
            except ValueError:
                param_sets.append(split_names(text))
        return param_sets

    def get_first_params(self) -> Any:
        """Return the first item of `list_params`, or None if --params was not given."""
        return next(iter(self.list_params()), None)

    def read(self, files: Sequence[pathlib.Path], like: Any = None) -> list[tuple[str, Any]]:
        """Read all runs in the files, and return a (name, run) pair for each.

        Args:
            files: The data files, case folders or patterns.
            like: A ROM's layout, whose names choose and order what is read.
        """
        from jopinf.io.modelica import choose_varied_params
        from jopinf.io.reading import group_sources
        from jopinf.rom.file import is_rom

        for file in files:
            require(
                not is_rom(file),
                f"{file} is a ROM, where a data file belongs; see the command's --help.",
            )
        roles = ("states", "inputs", "outputs", "derivatives")
        options: dict[str, Any] = {role: split_names(getattr(self, role)) for role in roles}
        options |= {
            name: getattr(self, name) for name in ("dt", "time_axis", "decimal", "day_first")
        }
        options["held"] = self.parse_held()
        options |= {"time": False if self.time == "none" else self.time, "like": like}
        options |= {"run_axis": self._parse_run_axis(), "runs": self._parse_runs()}
        # A source is one file, or a series of files that each hold one snapshot.
        sources = group_sources(files, self.decimal)
        param_sets = self.list_params() or [None if like else choose_varied_params(files)]
        are_params_per_source = len(param_sets) in (1, len(sources))
        tables = [
            [text] if pathlib.Path(text).exists() else split_names(text)
            for text in self.table or ()
        ]
        require(
            len(tables) in (0, 1, len(sources)),
            f"--table was given {len(tables)} times for {len(sources)} files; give it once, or "
            "once for each.",
        )
        named_runs = []
        for i, source in enumerate(sources):
            options["table"] = tables[i % len(tables)] if tables else None
            params = param_sets[i % len(param_sets)] if are_params_per_source else param_sets[0]
            runs = jopinf.read_runs(source, params=params, **options)
            name = f"{source[0]}, …" if isinstance(source, list) else str(source)
            for j, run in enumerate(runs):
                named_runs.append((f"{name} [{j}]" if len(runs) > 1 else name, run))
        if are_params_per_source:
            return named_runs

        # Otherwise --params must give values for each run, in files that hold several runs.
        has_names = any(isinstance(params, list) for params in param_sets)
        require(
            len(param_sets) == len(named_runs) and not has_names,
            f"--params was given {len(param_sets)} times for {len(named_runs)} runs; give it once, "
            "or once for each.",
        )
        pairs = zip(named_runs, param_sets, strict=True)
        return [(name, dataclasses.replace(run, params=params)) for (name, run), params in pairs]

    def list_tables(self) -> list[str]:
        """List the paths that --table may mean: each text as a whole, and split at its commas."""
        return [name for text in self.table or () for name in (text, *text.split(","))]

    def parse_held(self) -> Any:
        """Combine --held, --held-inputs and --held-before into the library's argument `held`."""
        names, held_names = split_names(self.inputs) or [], split_names(self.held_inputs)
        require(
            held_names is None or (self.held is None and set(held_names) <= set(names)),
            f"--held-inputs takes some of the names in --inputs, and goes without --held; found "
            f"{self.held_inputs!r}.",
        )
        require(
            not (self.held_before and self.held is False),
            "--held-before and --not-held contradict each other; give one.",
        )
        timing = "before" if self.held_before else True
        if held_names is None:
            return timing if self.held_before else self.held
        return [timing if name in held_names else False for name in names]

    def _parse_run_axis(self) -> int | bool | None:
        """Return --run-axis as a number, as False for `none`, or as None if it was not given."""
        require(
            re.fullmatch(r"none|-?\d+", self.run_axis or "0"),
            f"--run-axis must be a number or none; found {self.run_axis!r}.",
        )
        if not self.run_axis:
            return None
        return False if self.run_axis == "none" else int(self.run_axis)

    def _parse_runs(self) -> Any:
        """Return --runs as a slice or a list, or as None if it was not given."""
        if self.runs is None:
            return None
        span = parse_slice(self.runs)
        require(
            span or re.fullmatch(r"-?\d+(,-?\d+)*", self.runs),
            f"--runs must be numbers such as 0,2,5 or a range such as 0:8; found {self.runs!r}.",
        )
        return span or [int(number) for number in self.runs.split(",")]


@Parameter(name="*", group="Basis")
@dataclasses.dataclass
class BasisOptions:
    """The options of `jopinf fit` that define the basis."""

    rank: int | None = None
    "The number of modes in the basis. By default it is chosen automatically."
    energy: float | None = None
    """The share of the snapshots' energy that the modes must capture, such as 0.9999. Use it
    instead of --rank."""
    reduced: bool = False
    """Treat the states as already reduced, and compute no basis. With --rank, only that many
    leading entries are used."""
    inner_product: str | None = None
    """The inner product of states: a mass matrix or a vector of weights, as FILE or FILE:NAME. Use
    `--inner-product volumes` to weight by the volumes of a mesh's cells."""
    center: Annotated[bool | None, Parameter(negative="--no-center")] = None
    """Subtract the mean snapshot from the states, or do not. By default this is chosen
    automatically if the form or the rank is."""
    center_on_start: bool = False
    "Subtract the runs' initial state instead of the mean snapshot."
    scale: Literal["max", "rms", "norm", "deviation", "level", "none"] | None = None
    """Divide each variable by its largest magnitude (max), root mean square (rms) or largest norm
    (norm), or each quantity found in a state by its deviation (deviation). With level, those that
    hardly vary stay small. By default this is chosen if the form or the rank is."""
    variables: str | None = None
    """The physical variables that are stacked in a state: their number, their names, or pairs such
    as u=400,p=100 with their sizes."""
    separate: bool = False
    "Give each variable its own basis of --rank modes."
    decoder: int | None = None
    """The polynomial degree of the map from reduced to full states. By default it is chosen
    automatically if the rank is, and is 1 otherwise."""

    def build_arguments(self, run: Any) -> dict[str, Any]:
        """Return these options as arguments of `fit`. `run` supplies the default variables."""
        from jopinf.data import fit_arguments
        from jopinf.io.reading import read_array

        variables: Any = split_names(self.variables)
        if variables and all("=" in name for name in variables):
            pairs = [name.rpartition("=") for name in variables]
            require(
                all(size.isdigit() for *_, size in pairs),
                "--variables takes whole sizes, as in u=400,p=100.",
            )
            variables = {name: int(size) for name, _, size in pairs}
        elif variables and len(variables) == 1 and variables[0].isdigit():
            variables = int(variables[0])
        elif self.separate and not variables:
            variables = fit_arguments.find_run_variables(run)
        weights = self.inner_product
        is_array_file = weights is not None and (
            weights != "volumes" or pathlib.Path(weights).exists()
        )
        scale = False if self.scale == "none" else self.scale
        center = "start" if self.center_on_start else self.center
        transform = jopinf.Transform(center, scale, variables, separate=self.separate)
        is_default = (center, scale, variables) == (None, None, None)
        return {
            "rank": self.rank,
            "energy": self.energy,
            "basis": False if self.reduced else None,
            "inner_product": read_array(str(weights)) if is_array_file else weights,
            "transform": None if is_default else transform,
            "decoder": self.decoder,
        }


@Parameter(name="*", group="Model")
@dataclasses.dataclass
class ModelOptions:
    """The options of `jopinf fit` that define the form and the kind of model."""

    form: str | None = None
    """The terms of the model, as letters: c constant, A linear, H quadratic, G cubic, B input, N
    state × input. A p after a letter multiplies that term by the parameters. By default the form is
    chosen automatically. `[p0]`, `[1/p]`, `[log p]`, `[p0^2]`, `[p0*p1]` or `[p0/p1]` in place of p
    multiplies the term by that function, and `[~p0]` interpolates it between the runs."""
    readout: str | None = None
    """The terms from which the outputs are computed, in the letters of --form. By default they are
    chosen automatically."""
    interpolate: bool = False
    """Interpolate operators between the parameters of the runs. This applies to the terms that have
    a p in --form, or to all terms if none has."""
    intervals: str | None = None
    """Add a forcing term that is constant between each two of these times: a list such as 0,1,3, or
    START:STOP:COUNT."""
    energy_preserving: bool = False
    "Constrain the quadratic term to preserve energy."
    discrete: Annotated[bool | None, Parameter(negative="--continuous")] = None
    """Learn a discrete-time map from each snapshot to the next, or with --continuous an ODE. By
    default this is chosen automatically if the form is."""
    structure: str | None = None
    """The structure to impose on the linear terms: symmetric, skew, dissipative or none. Give one
    word for all linear terms, or one for each, separated by commas."""
    order: int | None = None
    """The order of the ODE, 1 or 2. With 2, the states are positions, and the form gives their
    acceleration."""
    positions_only: bool = False
    "With --order 2, leave the velocities out of the nonlinear terms."
    delays: int = 0
    "With --discrete, let the next state also depend on this many earlier states and inputs."
    feedthrough: bool = False
    """With --discrete, let the next state also depend on the next input, for a system that responds
    within the same sample."""

    def build_terms(self) -> list[Any] | None:
        """Return the terms of --form with the other options applied, or None without --form."""
        from jopinf.model.coefficients import multiply_coefficients
        from jopinf.model.terms import parse_form

        if self.form is None:
            form_modifiers = (
                "interpolate",
                "intervals",
                "energy_preserving",
                "structure",
                "positions_only",
            )
            for name in form_modifiers:
                flag = f"--{name.replace('_', '-')}"
                require(not getattr(self, name), f"{flag} changes a form; give --form too.")
            return None
        require(
            not self.energy_preserving or "H" in self.form, "--energy-preserving needs H in --form."
        )
        plain_terms, terms = parse_form(self.form).terms, []
        linear_count = sum(term.degree == 1 for term in plain_terms)
        words = split_names(self.structure) or ["none"]
        require(
            len(words) == linear_count
            or (len(words) == 1 and (linear_count or not self.structure)),
            f"--structure has {len(words)} words for {linear_count} linear terms; give one, or one "
            "each.",
        )
        structures = itertools.cycle(None if word == "none" else word for word in words)
        for term in plain_terms:
            by = term.by
            first, *others = by.factors
            if self.interpolate and isinstance(first, jopinf.Params):
                by = multiply_coefficients([jopinf.Interpolated(index=first.index), *others])
            elif self.interpolate and "p" not in self.form:
                by = multiply_coefficients([jopinf.Interpolated(), by])
            traits: dict[str, Any] = {
                "energy_preserving": self.energy_preserving and term.degree == 2,
                "structure": next(structures) if term.degree == 1 else None,
                "positions_only": self.positions_only and term.degree > 1,
            }
            terms.append(jopinf.Term(term.degree, by, **traits))
        if self.intervals:
            terms.append(
                jopinf.Term(0, jopinf.Intervals(parse_numbers(self.intervals, "--intervals")))
            )
        return terms


@Parameter(name="*", group="Choice of form and rank")
@dataclasses.dataclass
class ChoiceOptions:
    """The options of `jopinf fit` that limit the automatic choice of form and rank."""

    max_rank: int | None = None
    "The highest rank to try."
    max_degree: int | None = None
    "The highest polynomial degree to try: 1, 2 or 3."
    max_time: float | None = None
    "The time in seconds after which no more candidates are tried, and the best so far is fitted."

    def build_caps(self) -> Any:
        """Return these options as a `Choose`, for the argument `choose` of `fit`."""
        caps: Any = {"rank": self.max_rank, "degree": self.max_degree, "seconds": self.max_time}
        return jopinf.Choose(**{name: cap for name, cap in caps.items() if cap is not None})


@Parameter(name="*", group="Learning")
@dataclasses.dataclass
class LearningOptions:
    """The options of `jopinf fit` that control the regression and the scoring of candidates."""

    method: Literal["auto", "nested", "standard"] = "auto"
    """The variant of Operator Inference. The default, auto, runs nested and standard and keeps the
    better."""
    tune: bool = False
    "Tune the regularisation weights by gradient descent on the roll-out error."
    refine: bool = False
    """Refine the operators by minimising the roll-out error, which is the error of the integrated
    model."""
    start: pathlib.Path | None = None
    "A ROM file to warm-start from. Its basis is kept, and extended as needed."
    weights: str | None = None
    """The regularisation weights to try, as FILE or FILE:NAME, with a row for each candidate and a
    column for each term. By default they are derived from the data."""
    least_weight: float | None = None
    """The smallest of the default regularisation weights, relative to the size of the data, such as
    1e-6. Use it without --weights."""
    guess: Literal["decay", "hold"] | None = None
    """The model that the default weights shrink towards: one in which each mode decays, or one that
    holds the state. By default it is chosen automatically."""
    damping: float | None = None
    """The weight of an extra penalty that damps motion away from the training data, such as 0.01.
    By default it is added only if weak regularisation fails."""
    derivative: str | None = None
    """The scheme that estimates time derivatives: an order of finite differences from 1 to 6, or
    forward, trapezoid, compact, compact16 or weak. By default several are compared."""
    updates: int = 0
    """The number of iterative updates of each candidate (Algorithm 2 of the paper). The default is
    0."""
    holdout: float | None = None
    "Keep this share of the end of each run out of the regression, and score the candidates on it."
    segments: int | None = None
    """Score the candidates on this many segments of each run, each of which starts from the data.
    By default runs are scored whole, unless they prove chaotic."""
    horizon: float = 1.0
    """The time past the end of a run for which a candidate must stay bounded, as a multiple of the
    run's length. The default is 1."""
    solver: str | None = None
    "The name of a diffrax solver, such as Kvaerno5. By default one is chosen to suit the model."
    float32: bool = False
    "Compute in single precision."

    def build_arguments(self, term_count: int) -> dict[str, Any]:
        """Return these options as arguments of `fit`, for a form of `term_count` terms."""
        from jopinf.io.reading import read_array

        weights = None if self.weights is None else read_array(self.weights)
        # A vector with a weight for each term is a single candidate.
        if weights is not None and weights.shape == (term_count,):
            weights = weights[None]
        scheme = self.derivative
        return {
            "method": self.method,
            "tune": self.tune,
            "refine": self.refine,
            "start": self.start and jopinf.load(self.start),
            "weights": jopinf.Weights(
                weights, least=self.least_weight, guess=self.guess, damping=self.damping
            ),
            "derivative": int(scheme) if scheme and scheme.isdigit() else scheme,
            "updates": self.updates,
            "selection": jopinf.Selection(
                holdout=self.holdout, horizon=self.horizon, segments=self.segments
            ),
            "integrator": self.solver and jopinf.Integrator(self.solver),
            "dtype": "float32" if self.float32 else None,
        }

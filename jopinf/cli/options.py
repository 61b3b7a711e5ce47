"""The groups of options, and how they turn into the library's arguments."""

import dataclasses
import itertools
import pathlib
import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import jopinf
from jopinf.errors import as_slice, require
from jopinf.limits import MOST_TIMES

Many = Annotated[list[str] | None, Parameter(negative=())]


def numbers(text: str, option: str) -> Any:
    """`1,2.5,4`, or `START:STOP:COUNT` for evenly spaced ones."""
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
    """Return the values in `1,2.5`, or the mapping in `k=1,h=2.5`."""
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(name for name, *_ in pairs):
        return numbers(text, "--params")
    values = numbers(",".join(value for *_, value in pairs), "--params")
    return {name.strip(): value for (name, *_), value in zip(pairs, values, strict=True)}


def split_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


@Parameter(name="*", group="Reading data")
@dataclasses.dataclass
class Reading:
    states: str | None = None
    """The fields, arrays or columns of the states: names, numbers from 0 or a range such as 1:8,
    with commas between."""
    time: str | None = None
    "The array or column of the times; `none` if there is none."
    dt: float | None = None
    "The time step of a file without times."
    time_axis: int | None = None
    "The axis of the states that is time."
    params: Many = None
    "The parameters: names in the file, numbers, or k=2,h=5. Give it once, or once for each run."
    inputs: str | None = None
    "The arrays or columns of the inputs."
    held: Annotated[bool | None, Parameter(negative="--not-held")] = None
    "Each sample of the inputs holds until the next; or they are joined smoothly."
    held_inputs: str | None = None
    "Or those of --inputs that hold, where the others do not."
    held_before: bool = False
    "Each sample acts over the step that ends at its time, as implicit solvers log their loads."
    outputs: str | None = None
    "The arrays or columns of quantities of interest."
    table: Many = None
    """Another file that holds the inputs or outputs, which are matched by time. Give it once, or
    once for each run; several for one run have commas between. An OpenFOAM case's postProcessing is
    searched without it."""
    derivatives: str | None = None
    "The arrays or columns of the states' time derivatives."
    decimal: Literal[".", ","] | None = None
    "The decimal mark of a text table."
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    "Whether a date such as 01/02/2024 begins with its day."
    runs: str | None = None
    "The runs to take from a file that holds many: 0,2,5 or a range such as 0:8."
    run_axis: str | None = None
    "The axis of the states that counts runs; `none` if a file holds only one."

    def parameters(self) -> list[Any]:
        """Return each --params as numbers, as a mapping, or as a list of names."""
        found = []
        for text in self.params or ():
            try:
                found.append(parse_params(text))
            except ValueError:
                found.append(split_names(text))
        return found

    def read(self, files: Sequence[pathlib.Path], like: Any = None) -> list[tuple[str, Any]]:
        """The runs in these files, each with a name."""
        from jopinf.io.modelica import choose_varied_params
        from jopinf.io.reading import sources_of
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
        options["held"] = self.holding()
        options |= {"time": False if self.time == "none" else self.time, "like": like}
        options |= {"run_axis": self._axis(), "runs": self._picked()}
        sources, found = sources_of(files, self.decimal), []
        given = self.parameters() or [None if like else choose_varied_params(files)]
        by_source = len(given) in (1, len(sources))
        tables = [[t] if pathlib.Path(t).exists() else split_names(t) for t in self.table or ()]
        require(
            len(tables) in (0, 1, len(sources)),
            f"--table was given {len(tables)} times for {len(sources)} files; give it once, or "
            "once for each.",
        )
        for i, source in enumerate(sources):
            options["table"] = tables[i % len(tables)] if tables else None
            params = given[i % len(given)] if by_source else given[0]
            runs = jopinf.read_runs(source, params=params, **options)
            name = f"{source[0]}, …" if isinstance(source, list) else str(source)
            found += [(name + f" [{j}]" * (len(runs) > 1), run) for j, run in enumerate(runs)]
        if by_source:
            return found
        require(
            len(given) == len(found) and not any(isinstance(params, list) for params in given),
            f"--params was given {len(given)} times for {len(found)} runs; give it once, or once "
            "for each.",
        )
        pairs = zip(found, given, strict=True)
        return [(name, dataclasses.replace(run, params=params)) for (name, run), params in pairs]

    def list_tables(self) -> list[str]:
        """List the files that --table may name."""
        return [name for text in self.table or () for name in (text, *text.split(","))]

    def holding(self) -> Any:
        """As `held` takes it."""
        names, held = split_names(self.inputs) or [], split_names(self.held_inputs)
        require(
            held is None or (self.held is None and set(held) <= set(names)),
            f"--held-inputs takes some of the names in --inputs, and goes without --held; found "
            f"{self.held_inputs!r}.",
        )
        require(
            not (self.held_before and self.held is False),
            "--held-before and --not-held contradict each other; give one.",
        )
        answer = "before" if self.held_before else True
        if held is None:
            return answer if self.held_before else self.held
        return [name in held and answer for name in names]

    def _axis(self) -> int | bool | None:
        require(
            re.fullmatch(r"none|-?\d+", self.run_axis or "0"),
            f"--run-axis must be a number or none; found {self.run_axis!r}.",
        )
        return None if not self.run_axis else self.run_axis != "none" and int(self.run_axis)

    def _picked(self) -> Any:
        if self.runs is None:
            return None
        span = as_slice(self.runs)
        require(
            span or re.fullmatch(r"-?\d+(,-?\d+)*", self.runs),
            f"--runs must be numbers such as 0,2,5 or a range such as 0:8; found {self.runs!r}.",
        )
        return span or [int(number) for number in self.runs.split(",")]


@Parameter(name="*", group="Basis")
@dataclasses.dataclass
class Reducing:
    rank: int | None = None
    "The number of modes. By default it is chosen."
    energy: float | None = None
    "Or the share of the energy that they must hold, such as 0.9999."
    reduced: bool = False
    "The states are already reduced: use no basis. With --rank, keep their first entries."
    inner_product: str | None = None
    "A mass matrix or a vector of weights, as FILE or FILE:NAME; or `volumes`, for a mesh's cells."
    center: Annotated[bool | None, Parameter(negative="--no-center")] = None
    "Subtract the mean snapshot, or do not. It is chosen if the form or the rank is."
    center_on_start: bool = False
    "Or subtract the state from which the runs start."
    scale: Literal["max", "rms", "norm", "deviation", "level", "none"] | None = None
    "Divide each variable by its size. Scales are chosen if the form or the rank is."
    variables: str | None = None
    "The variables stacked in a state: a count, names, or NAME=SIZE, with commas between."
    separate: bool = False
    "Give each variable --rank modes of its own."
    decoder: int | None = None
    "The degree of the map from reduced to full states. It is chosen if the rank is, and else 1."

    def arguments(self, run: Any) -> dict[str, Any]:
        from jopinf.data import requests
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
            variables = requests.variables(run)
        weights = self.inner_product
        named = weights is None or (weights == "volumes" and not pathlib.Path(weights).exists())
        scale = self.scale != "none" and self.scale
        center = "start" if self.center_on_start else self.center
        transform = jopinf.Transform(center, scale, variables, separate=self.separate)
        is_default = (center, scale, variables) == (None, None, None)
        return {
            "rank": self.rank,
            "energy": self.energy,
            "basis": False if self.reduced else None,
            "inner_product": weights if named else read_array(str(weights)),
            "transform": None if is_default else transform,
            "decoder": self.decoder,
        }


@Parameter(name="*", group="Model")
@dataclasses.dataclass
class Modelling:
    form: str | None = None
    """Letters: c constant, A linear, H quadratic, G cubic, B input, N state × input. A p after a
    letter multiplies it by the parameters. By default it is chosen. `[p0]`, `[1/p]`, `[log p]`,
    `[p0^2]`, `[p0*p1]` and `[p0/p1]` may stand for p, and `[~p0]` interpolates."""
    readout: str | None = None
    "The form of the outputs, likewise."
    interpolate: bool = False
    "Interpolate the operators between the files' parameters: those marked p, or else all."
    intervals: str | None = None
    "Add a forcing that is constant between these times: 0,1,3 or START:STOP:COUNT."
    energy_preserving: bool = False
    "Make the quadratic term preserve energy."
    discrete: Annotated[bool | None, Parameter(negative="--continuous")] = None
    "Learn the map from each snapshot to the next, or an ODE. It is chosen if the form is."
    structure: str | None = None
    "symmetric, skew, dissipative or none: one for all linear terms, or a list of one each."
    order: int | None = None
    "With 2 the states are positions, and the form gives their acceleration."
    positions_only: bool = False
    "With --order 2, leave the velocities out of the nonlinear terms."
    delays: int = 0
    "With --discrete, the next state also depends on this many earlier states and inputs."
    feedthrough: bool = False
    "With --discrete, it also depends on the next input: the answer comes within the same sample."

    def terms(self) -> list[Any] | None:
        from jopinf.model.coefficients import product
        from jopinf.model.terms import parse_form

        if self.form is None:
            shaping = (
                "interpolate",
                "intervals",
                "energy_preserving",
                "structure",
                "positions_only",
            )
            for name in shaping:
                flag = f"--{name.replace('_', '-')}"
                require(not getattr(self, name), f"{flag} changes a form; give --form too.")
            return None
        require(
            not self.energy_preserving or "H" in self.form, "--energy-preserving needs H in --form."
        )
        letters, terms = parse_form(self.form).terms, []
        linear = sum(term.degree == 1 for term in letters)
        given = split_names(self.structure) or ["none"]
        require(
            len(given) == linear or (len(given) == 1 and (linear or not self.structure)),
            f"--structure has {len(given)} words for {linear} linear terms; give one, or one each.",
        )
        structures = itertools.cycle(None if word == "none" else word for word in given)
        for term in letters:
            by = term.by
            first, *others = by.factors
            if self.interpolate and isinstance(first, jopinf.Params):
                by = product([jopinf.Interpolated(index=first.index), *others])
            elif self.interpolate and "p" not in self.form:
                by = product([jopinf.Interpolated(), by])
            traits: dict[str, Any] = {
                "energy_preserving": self.energy_preserving and term.degree == 2,
                "structure": next(structures) if term.degree == 1 else None,
                "positions_only": self.positions_only and term.degree > 1,
            }
            terms.append(jopinf.Term(term.degree, by, **traits))
        if self.intervals:
            terms.append(jopinf.Term(0, jopinf.Intervals(numbers(self.intervals, "--intervals"))))
        return terms


@Parameter(name="*", group="Choice of form and rank")
@dataclasses.dataclass
class Choosing:
    max_rank: int | None = None
    "The highest rank to try."
    max_degree: int | None = None
    "The highest degree to try."
    max_time: float | None = None
    "The seconds after which nothing more is tried."

    def caps(self) -> Any:
        given: Any = {"rank": self.max_rank, "degree": self.max_degree, "seconds": self.max_time}
        return jopinf.Choose(**{name: cap for name, cap in given.items() if cap is not None})


@Parameter(name="*", group="Learning")
@dataclasses.dataclass
class Learning:
    method: Literal["auto", "nested", "standard"] = "auto"
    "auto runs both and keeps the better."
    tune: bool = False
    "Tune the weights by gradient descent."
    refine: bool = False
    "Refine the operators by descent on the roll-out error."
    start: pathlib.Path | None = None
    "A ROM to warm-start from."
    weights: str | None = None
    "Candidate weights with a column for each term, as FILE or FILE:NAME."
    least_weight: float | None = None
    "Or where the default weights begin, as a share of the data's size."
    guess: Literal["decay", "hold"] | None = None
    "What the default weights shrink the model towards."
    damping: float | None = None
    "The weight of rows that damp whatever leaves the data, such as 0.01."
    derivative: str | None = None
    "An order from 1 to 6, forward, trapezoid, compact, compact16 or weak. By default they compete."
    updates: int = 0
    "Iterative updates for each candidate."
    holdout: float | None = None
    "Judge candidates on this share of each run's end."
    segments: int | None = None
    "Judge candidates on this many stretches of each run, each started from the data."
    horizon: float = 1.0
    "How far past the data a candidate must stay bounded, as a share of the run."
    solver: str | None = None
    "A diffrax solver, such as Kvaerno5. By default one that suits the model."
    float32: bool = False
    "Work in single precision."

    def arguments(self, terms: int) -> dict[str, Any]:
        from jopinf.io.reading import read_array

        weights = None if self.weights is None else read_array(self.weights)
        if weights is not None and weights.shape == (terms,):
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

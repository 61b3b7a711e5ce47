"""The commands."""

import pathlib
from collections.abc import Sequence
from typing import Annotated

from cyclopts import App, Parameter

import jopinf
from jopinf.cli.options import Choosing, Learning, Modelling, Reading, Reducing
from jopinf.cli.session import Session, spelling_for, translated
from jopinf.errors import require
from jopinf.io.atomic import check_target, replacing

app = App(
    name="jopinf",
    version=f"jopinf {jopinf.__version__}",
    default_parameter=Parameter(negative=(), show_default=False),
    help_format="markdown",
    help="""Learn small, fast models from a simulator's snapshots.

```
jopinf inspect run.mat
jopinf fit run.mat -o rom.h5
jopinf predict rom.h5 run.mat --until 20 -o forecast.csv
jopinf report rom.h5 run.mat -o report.html
```

Exit codes: 0 done, 1 the system failed, 2 bad input, 3 no usable model or a diverged run.
""",
)

File = pathlib.Path
Output = Annotated[File, Parameter(alias="-o", help="The file to write.")]
Force = Annotated[bool, Parameter(help="Replace the output file if it exists.")]
Json = Annotated[bool, Parameter(help="Print the result as JSON.")]
Own = Annotated[Session, Parameter(parse=False)]


def _check_output(output: File, force: bool, sources: Sequence[File | str | None] = ()) -> None:
    """`sources` are the files that the command reads, some perhaps as FILE:NAME."""
    specs = [str(spec) for spec in sources if spec]
    for source in map(File, [*specs, *(spec.rsplit(":", 1)[0] for spec in specs)]):
        same = source.is_file() and output.exists() and output.samefile(source)
        require(not same, f"{output} is also an input; write to another file.")
    check_target(output, force, "pass --force")


@app.command(sort_key=1)
def fit(
    files: list[File],
    /,
    *,
    output: Output,
    modelling: Modelling = Modelling(),
    reducing: Reducing = Reducing(),
    choosing: Choosing = Choosing(),
    learning: Learning = Learning(),
    reading: Reading = Reading(),
    force: Force = False,
    json: Json = False,
    session: Own,
) -> None:
    """Learn a ROM from a simulator's output.

    ```
    jopinf fit run.mat -o rom.h5
    jopinf fit run.mat --form AH --rank 8 -o rom.h5
    jopinf fit k*.npz --form ApG --params kappa --energy 0.999999 -o heat.h5
    jopinf fit log.csv --form AB --inputs force --reduced --tune --refine -o rig.h5
    jopinf fit cases/* --states U --params nu --max-time 60 -o flow.h5
    ```

    Args:
        files: Data files, OpenFOAM cases, or patterns such as 'u_*.vtu' with a file for each time.
    """
    others = [reducing.inner_product, learning.weights, learning.start, *reading.list_tables()]
    _check_output(output, force, [*files, *others])
    session.start_jax()
    from jopinf.cli.inspection import describe, in_words

    terms = modelling.terms()
    settings = learning.arguments(len(terms or ()))
    layout = getattr(settings["start"], "layout", None)
    session.files, runs = zip(*reading.read(files, layout), strict=True)
    session.inputs = runs[0].layout.inputs
    settings |= reducing.arguments(runs[0])
    settings |= {
        name: getattr(modelling, name) for name in ("discrete", "order", "delays", "feedthrough")
    }
    rom = jopinf.fit(runs, terms, readout=modelling.readout, choose=choosing.caps(), **settings)
    rom.save(output, overwrite=force)
    session.finish(describe(rom) | {"output": str(output)}, f"{in_words(rom)}\nSaved {output}")


@app.command(sort_key=2)
def predict(
    rom: File,
    data: File | None = None,
    /,
    *,
    output: Output,
    until: float | None = None,
    times: str | None = None,
    initial: str | None = None,
    velocity: str | None = None,
    std: bool = False,
    draws: int = 0,
    reading: Reading = Reading(),
    force: Force = False,
    json: Json = False,
    session: Own,
) -> None:
    """Run a ROM, and write its states to .npz, .mat, .h5, .csv or ParaView's .pvd.

    ```
    jopinf predict rom.h5 run.mat --until 20 -o forecast.csv
    jopinf predict heat.h5 --initial x0.npy --times 0:1:101 --params 0.02 -o heat.npz
    jopinf predict sink.h5 loads.csv --params 42 --std -o out.npz
    jopinf predict flow.h5 cases/a --params 0.0014 -o flow.pvd
    ```

    Args:
        rom: The ROM file.
        data: A run that gives the initial state, and the times, parameters and inputs. Or a
            table of loads with no states, whose parameters may vary in time.
        until: Go on to this time, at the run's mean step.
        times: Other times: 0,1,3 or START:STOP:COUNT.
        initial: Another initial state, as FILE or FILE:NAME; with delays, the last ones.
        velocity: Another initial velocity for a second-order ROM, likewise.
        std: Add the expected error of the states and the outputs.
        draws: Add the band of this many posterior draws, often far narrower than the error.
    """
    _check_output(output, force, [rom, data, initial, velocity, *reading.list_tables()])
    require(data or (initial and times), "give a data file, or both --initial and --times.")
    require(until is None or times is None, "--until and --times both set the times; give one.")
    session.start_jax()
    from jopinf.cli.prediction import Request, run_prediction
    from jopinf.io.writing import check_suffix

    check_suffix(output, force)
    request = Request(data, until, times, initial, velocity, reading)
    session.finish(*run_prediction(jopinf.load(rom), request, draws, std, output, force))


@app.command(sort_key=2.5)
def assimilate(
    rom: File,
    readings: File,
    /,
    *,
    output: Annotated[File | None, Parameter(alias="-o")] = None,
    sensors: str | None = None,
    at: str | None = None,
    noise: str | None = None,
    initial: Annotated[str | None, Parameter(alias="--x0")] = None,
    velocity: str | None = None,
    reading: Reading = Reading(),
    force: Force = False,
    json: Json = False,
    session: Own,
) -> None:
    """Find the parameters, the start or both from a few sensors, and so the whole field.

    ```
    jopinf assimilate sink.h5 log.csv --at 135,346,507 --noise 0.2 -o field.npz
    jopinf assimilate sink.h5 log.csv --sensors T_cpu,T_fin --initial cold.npy
    ```

    Args:
        rom: The ROM file.
        readings: A table of the times, the inputs, any known parameters, and the sensors.
        output: A file for the field and its expected error, as `predict --std` writes them.
        sensors: The columns of the readings. By default they are those that are named like the
            ROM's outputs or columns, or else all that are left.
        at: The entries of the state that they measure, as in `export`. By default they measure
            outputs.
        noise: The standard deviation of the noise, for all sensors or for each. By default it is
            estimated.
        initial: The initial state if it is known, as FILE or FILE:NAME.
        velocity: Its velocity in a second-order ROM, likewise.
    """
    if output is not None:
        _check_output(output, force, [rom, readings, initial, velocity])
    session.start_jax()
    from jopinf.cli.assimilating import Request, run_assimilation
    from jopinf.io.writing import check_suffix

    if output is not None:
        check_suffix(output, force)
    request = Request(readings, sensors, at, noise, initial, velocity, reading)
    session.finish(*run_assimilation(jopinf.load(rom), request, output, force))


@app.command(sort_key=3)
def evaluate(
    rom: File,
    files: list[File],
    /,
    *,
    reading: Reading = Reading(),
    json: Json = False,
    session: Own,
) -> None:
    """Compare a ROM's predictions with runs: the error of each variable and output.

    ```
    jopinf evaluate heat.h5 test*.npz --params kappa --json
    ```

    Args:
        rom: The ROM file.
        files: The runs.
    """
    session.start_jax()
    from jopinf.cli.inspection import evaluation

    model = jopinf.load(rom)
    result, text = evaluation(model, reading.read(files, model.layout))
    session.finish(result, text, ok=all(run["ok"] for run in result["runs"]))


@app.command(sort_key=0)
def inspect(
    file: File, /, *, reading: Reading = Reading(), json: Json = False, session: Own
) -> None:
    """Show what a data file holds and how it would be read, or summarise a ROM.

    ```
    jopinf inspect run.mat
    jopinf inspect rom.h5
    ```

    Args:
        file: A data file or a ROM file.
    """
    session.start_jax()
    from jopinf.cli.inspection import inspect_data, inspect_rom
    from jopinf.rom.file import is_rom

    session.finish(*(inspect_rom(file) if is_rom(file) else inspect_data(file, reading)))


@app.command(sort_key=4)
def report(
    rom: File,
    files: list[File] | None = None,
    /,
    *,
    output: Output = File("report.html"),
    reading: Reading = Reading(),
    force: Force = False,
    json: Json = False,
    session: Own,
) -> None:
    """Write one self-contained HTML page about a ROM, and about its predictions of any runs.

    ```
    jopinf report rom.h5 run.mat -o report.html
    ```

    Args:
        rom: The ROM file.
        files: Runs to compare with.
    """
    files = files or []
    _check_output(output, force, [rom, *files, *reading.list_tables()])
    require(output.suffix.lower() in (".html", ".htm"), f"{output} must end in .html.")
    session.start_jax()
    from jopinf.plots.report import page

    model = jopinf.load(rom)
    runs = reading.read(files, model.layout) if files else []
    text = page(model, rom.name, runs, translated, spelling_for(model))
    with replacing(output, force) as file:
        file.write(text.encode(errors="replace"))
    session.finish({"output": str(output)}, f"Saved {output}")


@app.command(sort_key=5)
def modes(
    rom: File, /, *, output: Output, force: Force = False, json: Json = False, session: Own
) -> None:
    """Write a ROM's modes as `predict` writes states, with each mode's number for its time.

    ```
    jopinf modes flow.h5 -o modes.pvd
    ```

    Args:
        rom: The ROM file.
    """
    _check_output(output, force, [rom])
    session.start_jax()
    import numpy as np

    from jopinf.io.writing import write_arrays

    model = jopinf.load(rom)
    shapes = {"states": model.basis.shapes(np.eye(model.rank))}
    write_arrays(output, np.arange(1.0, model.rank + 1), shapes, model.layout, force)
    result = {"output": str(output), "modes": model.rank}
    session.finish(result, f"Saved {model.rank} modes to {output}")


@app.command(sort_key=6)
def export(
    rom: File,
    /,
    *,
    output: Output,
    at: str | None = None,
    initial: Annotated[str | None, Parameter(alias="--x0")] = None,
    velocity: str | None = None,
    params: str | None = None,
    start_params: bool = False,
    force: Force = False,
    json: Json = False,
    session: Own,
) -> None:
    """Write a ROM as C99 with its header (.c), or as an FMU for a system simulator (.fmu).

    ```
    jopinf export rig.h5 -o rig.c
    jopinf export heat.h5 --at 250,500,750 --params 0.02 -o heat.fmu
    ```

    Args:
        rom: The ROM file.
        at: The entries of the state to give: numbers from 0, ranges such as 0:100:10, names of
            columns or variables, or points such as (0.1,0.2) or T(0.1,0.2), with commas between.
        initial: The initial state, as FILE or FILE:NAME. By default the first training run's.
        velocity: The initial velocity of a second-order ROM, likewise. With --initial alone it is
            at rest.
        params: The default parameters, with commas between. By default the first training run's.
        start_params: Offer an FMU's start as parameters, such as start_T, as OpenModelica needs.
    """
    session.start_jax()
    from jopinf.cli.exporting import run_export
    from jopinf.export.files import targets

    for file in targets(output):
        _check_output(file, force, [rom, initial, velocity])
    start = {"x0": initial, "velocity": velocity}
    session.finish(*run_export(jopinf.load(rom), output, at, start, params, start_params, force))


@app.command(sort_key=7)
def demo(
    *, output: Output | None = None, force: Force = False, json: Json = False, session: Own
) -> None:
    """Learn a ROM of the cubic heat equation, test it at new parameters, and plot the result.

    ```
    jopinf demo -o heat.png
    ```
    """
    names = (File(f"jopinf-demo{f'-{n}' * (n > 1)}.png") for n in range(1, 10**6))
    output = output or next(name for name in names if force or not name.exists())
    _check_output(output, force)
    session.start_jax()
    from jopinf.cli.demo import run_demo

    session.finish(*run_demo(output, force))

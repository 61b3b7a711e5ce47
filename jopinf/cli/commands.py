"""The commands of the command line, whose signatures cyclopts turns into options.

The docstrings of the commands are their `--help` texts, in Markdown. Each command checks what it
can first, and only then imports the modules that need JAX.
"""

import pathlib
from collections.abc import Sequence
from typing import Annotated

from cyclopts import App, Parameter

import jopinf
from jopinf.cli.options import (
    BasisOptions,
    ChoiceOptions,
    LearningOptions,
    ModelOptions,
    ReadingOptions,
)
from jopinf.cli.session import Session, make_option_formatter, translate_message
from jopinf.errors import require
from jopinf.io.atomic import check_target, open_atomically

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

Run `jopinf COMMAND --help` for the options of a command. The exit code is 0 for success, 1 for a
failure of the system (such as a full disk), 2 for bad input, and 3 if no usable model was found or
a run diverged.
""",
)

File = pathlib.Path
Output = Annotated[File, Parameter(alias="-o", help="The file to write.")]
Force = Annotated[bool, Parameter(help="Replace the output file if it exists.")]
Json = Annotated[bool, Parameter(help="Print the result as JSON.")]
# `main` passes the session itself, so it is not an option.
CurrentSession = Annotated[Session, Parameter(parse=False)]


def _check_output(output: File, force: bool, sources: Sequence[File | str | None] = ()) -> None:
    """Check that `output` may be written, and that it is none of the command's input files.

    `sources` lists the input files, each as FILE or FILE:NAME. Entries that are None are skipped.
    """
    specs = [str(spec) for spec in sources if spec]
    for source in map(File, [*specs, *(spec.rsplit(":", 1)[0] for spec in specs)]):
        is_same = source.is_file() and output.exists() and output.samefile(source)
        require(not is_same, f"{output} is also an input; write to another file.")
    check_target(output, force, "pass --force")


@app.command(sort_key=1)
def fit(
    files: list[File],
    /,
    *,
    output: Output,
    modelling: ModelOptions = ModelOptions(),
    reducing: BasisOptions = BasisOptions(),
    choosing: ChoiceOptions = ChoiceOptions(),
    learning: LearningOptions = LearningOptions(),
    reading: ReadingOptions = ReadingOptions(),
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Learn a reduced-order model (ROM) from a simulator's output.

    The form and the rank of the model are chosen automatically, unless you give them.

    ```
    jopinf fit run.mat -o rom.h5
    jopinf fit run.mat --form AH --rank 8 -o rom.h5
    jopinf fit k*.npz --form ApG --params kappa --energy 0.999999 -o heat.h5
    jopinf fit log.csv --form AB --inputs force --reduced --tune --refine -o rig.h5
    jopinf fit cases/* --states U --params nu --max-time 60 -o flow.h5
    ```

    Args:
        files: The training runs: data files, OpenFOAM cases, or quoted patterns such as `'u_*.vtu'`
            that match one file for each time.
    """
    other_sources = [
        reducing.inner_product,
        learning.weights,
        learning.start,
        *reading.list_tables(),
    ]
    _check_output(output, force, [*files, *other_sources])
    session.start_jax()
    from jopinf.cli.inspection import describe_rom, summarise_rom

    terms = modelling.build_terms()
    settings = learning.build_arguments(len(terms or ()))
    layout = getattr(settings["start"], "layout", None)
    session.run_names, runs = zip(*reading.read(files, layout), strict=True)
    session.input_names = runs[0].layout.inputs
    settings |= reducing.build_arguments(runs[0])
    settings |= {
        name: getattr(modelling, name) for name in ("discrete", "order", "delays", "feedthrough")
    }
    rom = jopinf.fit(
        runs, terms, readout=modelling.readout, choose=choosing.build_caps(), **settings
    )
    rom.save(output, overwrite=force)
    session.finish(
        describe_rom(rom) | {"output": str(output)}, f"{summarise_rom(rom)}\nSaved {output}"
    )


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
    reading: ReadingOptions = ReadingOptions(),
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Predict with a ROM, and write the states to a file.

    The output may be a .npz, .mat, .h5 or .csv file, or a .pvd file for ParaView. Give either a
    data file, or both --initial and --times.

    ```
    jopinf predict rom.h5 run.mat --until 20 -o forecast.csv
    jopinf predict heat.h5 --initial x0.npy --times 0:1:101 --params 0.02 -o heat.npz
    jopinf predict sink.h5 loads.csv --params 42 --std -o out.npz
    jopinf predict flow.h5 cases/a --params 0.0014 -o flow.pvd
    ```

    Args:
        rom: The ROM file.
        data: A run, which supplies the initial state, the times, the parameters and the inputs.
            It may instead be a table of loads, which has times and inputs or parameters but no
            states. The parameters in such a table may vary in time.
        until: Predict up to this time, with the mean time step of the data file.
        times: The times to predict at, instead of those in the data file: a list such as 0,1,3, or
            START:STOP:COUNT.
        initial: The initial state, as FILE or FILE:NAME, instead of that in the data file. A ROM
            with delays also needs the earlier states, oldest first.
        velocity: The initial velocity of a second-order ROM, as FILE or FILE:NAME.
        std: Also write error bars, which are the expected errors of the states and the outputs.
        draws: Also write the 95% band of this many models drawn from the posterior. The band is
            often far narrower than the true error.
    """
    _check_output(output, force, [rom, data, initial, velocity, *reading.list_tables()])
    require(data or (initial and times), "give a data file, or both --initial and --times.")
    require(until is None or times is None, "--until and --times both set the times; give one.")
    session.start_jax()
    from jopinf.cli.prediction import PredictionRequest, run_prediction
    from jopinf.io.writing import check_suffix

    check_suffix(output, force)
    request = PredictionRequest(data, until, times, initial, velocity, reading)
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
    reading: ReadingOptions = ReadingOptions(),
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Estimate the parameters, the initial state and the full field from a few sensors.

    ```
    jopinf assimilate sink.h5 log.csv --at 135,346,507 --noise 0.2 -o field.npz
    jopinf assimilate sink.h5 log.csv --sensors T_cpu,T_fin --initial cold.npy
    ```

    Args:
        rom: The ROM file.
        readings: A table with the times, the inputs, any known parameters, and a column for each
            sensor.
        output: A file for the estimated states and their error bars, as `predict --std` writes
            them. By default no file is written.
        sensors: The columns that hold the sensors' readings, separated by commas. The default is
            the columns that are named like the ROM's outputs or state columns, or else all the
            remaining columns.
        at: The entries of the state that the sensors measure, written as for `jopinf export --at`.
            By default each sensor measures an output, or the state column that has its name.
        noise: The standard deviation of the sensors' noise: one number for all, or one for each. By
            default it is estimated.
        initial: The initial state, if it is known, as FILE or FILE:NAME.
        velocity: The initial velocity of a second-order ROM, if it is known, as FILE or FILE:NAME.
    """
    require(
        not reading.list_tables(),
        "assimilate takes no --table; put the inputs beside the readings.",
    )
    if output is not None:
        _check_output(output, force, [rom, readings, initial, velocity])
    session.start_jax()
    from jopinf.cli.assimilating import AssimilationRequest, run_assimilation
    from jopinf.io.writing import check_suffix

    if output is not None:
        check_suffix(output, force)
    request = AssimilationRequest(readings, sensors, at, noise, initial, velocity, reading)
    session.finish(*run_assimilation(jopinf.load(rom), request, output, force))


@app.command(sort_key=3)
def evaluate(
    rom: File,
    files: list[File],
    /,
    *,
    reading: ReadingOptions = ReadingOptions(),
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Compare a ROM's predictions with runs, and print the error of each variable and output.

    ```
    jopinf evaluate heat.h5 test*.npz --params kappa --json
    ```

    Args:
        rom: The ROM file.
        files: The runs to compare with.
    """
    session.start_jax()
    from jopinf.cli.inspection import run_evaluation

    model = jopinf.load(rom)
    result, text = run_evaluation(model, reading.read(files, model.layout))
    session.finish(result, text, ok=all(run["ok"] for run in result["runs"]))


@app.command(sort_key=0)
def inspect(
    file: File,
    /,
    *,
    reading: ReadingOptions = ReadingOptions(),
    json: Json = False,
    session: CurrentSession,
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
    reading: ReadingOptions = ReadingOptions(),
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Write a report on a ROM as one self-contained HTML page.

    ```
    jopinf report rom.h5 run.mat -o report.html
    ```

    Args:
        rom: The ROM file.
        files: Runs to compare the ROM's predictions with in the report.
    """
    files = files or []
    _check_output(output, force, [rom, *files, *reading.list_tables()])
    require(output.suffix.lower() in (".html", ".htm"), f"{output} must end in .html.")
    session.start_jax()
    from jopinf.plots.report import write_report

    model = jopinf.load(rom)
    runs = reading.read(files, model.layout) if files else []
    text = write_report(model, rom.name, runs, translate_message, make_option_formatter(model))
    with open_atomically(output, force) as file:
        file.write(text.encode(errors="replace"))
    session.finish({"output": str(output)}, f"Saved {output}")


@app.command(sort_key=5)
def modes(
    rom: File,
    /,
    *,
    output: Output,
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Write the modes of a ROM's basis to a file.

    The formats are those of `jopinf predict`. Each mode is written as a state, with its number
    (1, 2, …) in place of the time.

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
    session: CurrentSession,
) -> None:
    """Export a ROM as C code, or as an FMU for a system simulator.

    An output that ends in .c is written as C99, with a header beside it. One that ends in .fmu is
    written as a Functional Mock-up Unit of FMI 2.0.

    ```
    jopinf export rig.h5 -o rig.c
    jopinf export heat.h5 --at 250,500,750 --params 0.02 -o heat.fmu
    ```

    Args:
        rom: The ROM file.
        at: The entries of the state that the export computes, separated by commas: indices from 0,
            ranges such as 0:100:10, names of columns or variables, or points such as (0.1,0.2) or
            T(0.1,0.2). By default C computes all entries, as does an FMU if there are at
            most 256.
        initial: The initial state, as FILE or FILE:NAME. The default is that of the first training
            run.
        velocity: The initial velocity of a second-order ROM, as FILE or FILE:NAME. The default is
            that of the first training run, or zero if --initial is given.
        params: The default values of the parameters, such as 2,5 or k=2,h=5. Without this option
            they are those of the first training run.
        start_params: Expose the initial values of an FMU as parameters, such as `start_T`.
            OpenModelica needs this to change the initial state.
    """
    session.start_jax()
    from jopinf.cli.exporting import run_export
    from jopinf.export.files import list_targets

    for file in list_targets(output):
        _check_output(file, force, [rom, initial, velocity])
    start_files = {"x0": initial, "velocity": velocity}
    session.finish(
        *run_export(jopinf.load(rom), output, at, start_files, params, start_params, force)
    )


@app.command(sort_key=7)
def demo(
    *,
    output: Output | None = None,
    force: Force = False,
    json: Json = False,
    session: CurrentSession,
) -> None:
    """Learn a ROM of the cubic heat equation, test it at new parameters, and plot the result.

    The plot may be a .png, .pdf or .svg file. By default it is jopinf-demo.png, with a number added
    if that file exists.

    ```
    jopinf demo -o heat.png
    ```
    """
    names = (File(f"jopinf-demo-{n}.png" if n > 1 else "jopinf-demo.png") for n in range(1, 10**6))
    output = output or next(name for name in names if force or not name.exists())
    _check_output(output, force)
    session.start_jax()
    from jopinf.cli.demo import run_demo

    session.finish(*run_demo(output, force))

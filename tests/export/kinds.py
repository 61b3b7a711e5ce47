"""ROMs of every kind that can be exported, and helpers that run them in Python and in C.

The operators are random, so that a mistake in any term changes the result.
"""

import ctypes
import dataclasses
import pathlib
import subprocess
import types

import jax
import numpy as np

import jopinf
from jopinf import Inputs, Interpolated, Intervals, Params, Term
from jopinf.data.basis import Basis, Curve
from jopinf.export import compilers
from jopinf.model.coefficients import Moment
from jopinf.model.polynomial import Polynomial
from jopinf.model.terms import count_monomials, parse_form
from jopinf.rom.domain import Domain
from jopinf.rom.readout import Readout

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
CC = compilers.find_system_compiler() or [*compilers.ZIG, "cc"]
TS, PARAMS, RANK, SIZE = 1 + 0.1 * np.arange(31), np.array([1.3, 0.6]), 3, 7
NODES = [[1, 0], [2, 0], [1, 1], [2, 1], [1.5, 0.3]]
# Each entry holds the arguments of `make_rom` for one kind of ROM.
KINDS = {
    "polynomial": {"form": ["cAHG", Term(4)], "params": 0, "inputs": 0, "outputs": False},
    "driven": {"form": ["A[1/p]H[log p1]BpN", Term(0, Inputs(-1) * Inputs())], "curved": True},
    "interpolated": {
        "form": [
            Term(1, Interpolated(NODES)),
            Term(2, Interpolated([1, 1.1, 1.25, 1.5, 2], kind="cubic", index=0)),
            Term(0, Interpolated([0, 0.5, 1], [[1, 0], [3, 1], [0, 2]], index=1) * Inputs()),
        ]
    },
    "factors": {
        "form": [
            "A[p0^2]A[p0/p1]H[p0*p1]B[1/p1^2]",
            Term(0, Interpolated([1.4, 1.6, 1.7, 2], kind="cubic", index=0, extrapolate=True)),
            Term(1, Interpolated([0, 0.2, 0.5], index=1, extrapolate=True)),
        ]
    },
    "intervals": {
        "form": [
            "A",
            Term(0, Intervals([1, 1.5, 2.23, 4])),
            Term(1, Intervals([0, 3, 5]) * Params()),
        ]
    },
    "second order": {"form": "AApHB", "stack": 2, "rate": 3.0, "curved": True},
    "map": {"form": ["AHB", Term(0, Intervals([1, 1.5, 2.23, 4]))], "step": 0.1},
    "delays": {"form": "AApHBN", "step": 0.1, "stack": 3, "curved": True},
    "feedthrough": {"form": "AB", "step": 0.1, "stack": 2, "feedthrough": True},
}


def make_rom(form, params=2, inputs=2, outputs=True, curved=False, stack=1, step=None, **memory):
    """Return a random ROM whose basis has a centre, scales, an inner product and a masked entry.

    The masked entry has the index 4. `params` and `inputs` are counts, and `curved` adds a
    quadratic decoder. `stack`, `step` and `memory` set the fields of `Model` that make it a
    second-order model or a map, with or without delays.
    """
    rng, size = np.random.default_rng(0), RANK * stack
    terms, _ = parse_form(form)
    columns = inputs * (stack + memory.get("feedthrough", 0) if step else 1)
    moment = Moment(*map(np.array, (1.0, 1.0, PARAMS[:params], np.ones(columns))))

    def draw_operator(rows, term, variables=size):
        shape = (rows, term.by(moment).size, count_monomials(variables, term.degree))
        return 0.3 * rng.normal(size=shape) / np.sqrt(np.prod(shape[1:])) / (1 + term.degree)

    operators = [draw_operator(size, term).reshape(size, -1) for term in terms]
    random_matrix = rng.normal(size=(size, size))
    known_operator = (
        np.kron(np.eye(RANK), np.eye(stack, k=-1)) / 2
        if step
        else random_matrix - random_matrix.T - np.eye(size)
    )
    model = jopinf.Model.of(
        [*terms, Term(1, entries=known_operator)], [*operators, known_operator], scale=1, step=step
    )
    model = dataclasses.replace(model, stack=stack, **memory)

    gaps, weights = np.arange(SIZE) == 4, rng.uniform(1, 2, SIZE)
    modes, _ = np.linalg.qr(rng.normal(size=(SIZE, RANK + 2)) * ~gaps[:, None])
    modes /= np.sqrt(weights)[:, None]
    vectors, further_modes = np.split(modes, [RANK], axis=1)
    curve = Curve(further_modes, Polynomial((Term(2),), (draw_operator(RANK + 2, Term(2), RANK),)))
    center, scale = rng.normal(size=SIZE), rng.uniform(1, 3, SIZE)
    basis = Basis(vectors, weights[:, None] * vectors, center, scale, (SIZE,), (SIZE,), gaps=gaps)
    basis = dataclasses.replace(basis, curve=curve if curved else None)

    output_terms = (Term(2), Term(1, Params() * Inputs(0)))
    direct = rng.normal(size=(2, columns)) * (np.arange(columns) < inputs * stack)
    readout = outputs and Readout(
        rng.normal(size=2), rng.normal(size=(2, size)), direct,
        Polynomial(output_terms, tuple(draw_operator(2, term) for term in output_terms)),
    )  # fmt: skip
    domain = Domain(np.array([[1.0, 0.2], [1.9, 0.9]])[:, :params], inputs=inputs)
    rom = jopinf.ROM(
        model, basis, jopinf.Integrator(rtol=1e-10, atol=1e-12), readout or None, domain
    )
    return jax.device_put(jax.tree.map(np.asarray, rom))


def make_case(kind):
    """Return a ROM of a kind, its start as keyword arguments, and inputs at the times `TS`.

    The inputs change at every third time.
    """
    rom, rng = make_rom(**KINDS[kind]), np.random.default_rng(1)
    states = np.asarray(rom.basis.decode(0.5 * rng.normal(size=(3, RANK))))
    start = {"x0": states[: rom.model.stack] if rom.model.delays else states[0]}
    if rom.model.rate is not None:
        start["velocity"] = states[1] - states[2]
    inputs = np.repeat(rng.normal(size=(11, rom.domain.inputs)), 3, axis=0)[: TS.size]
    return rom, start, inputs


def predict_case(rom, start, inputs, ts=TS, params=PARAMS):
    """Return the prediction with held inputs, which is the oracle for the exports.

    For a model with delays, the inputs before the start equal the first ones.
    """
    params = params[: rom.domain.params.shape[1]]
    if inputs.size:
        inputs = np.vstack([inputs[[0] * rom.model.delays], inputs])
    drive = {"params": params if params.size else None, "inputs": inputs if inputs.size else None}
    prediction = rom.predict(ts=ts, **start, **drive, held=True)
    assert prediction.ok
    return prediction


class CompiledROM:
    """A ROM's C export, compiled together with `driver.c` and with every warning as an error."""

    def __init__(self, rom, folder, **options):
        rom.export(folder / "rom.c", **options)
        sources = [folder / "rom.c", pathlib.Path(__file__).with_name("driver.c")]
        command = [*CC, *STRICT, "-O2", "-shared", "-fPIC", f"-I{folder}", *sources, "-lm"]
        subprocess.run([*command, "-o", folder / "rom.so"], check=True)
        self.library = ctypes.CDLL(str(folder / "rom.so"))
        self.sizes = list((ctypes.c_int * 5).in_dll(self.library, "sizes"))

    def encode(self, *states):
        """Return the model's coordinates for the full states of a start, by `rom_encode`."""
        x = np.zeros(self.sizes[-1])
        self.library.rom_encode(pointer(np.array(states)), pointer(x))
        return x

    def __call__(self, ts, inputs=None, x=None, params=None, history=None, most=0, tolerance=0):
        """Run the C code over the times `ts`, and return its results at each of them.

        For each time, `inputs` has a row of values, or that row and one for each derivative. `x` is
        the initial reduced state, `history` holds the inputs before the start, and `most` limits
        the substeps of a step. An argument that is None or 0 keeps the export's default.
        """
        _, input_count, *widths = self.sizes
        table = np.zeros((len(ts), 4, input_count))
        if input_count:
            samples = np.reshape(inputs, (len(ts), -1, input_count))
            table[:, : samples.shape[1]] = samples
        outputs, entries, rates = (np.zeros((len(ts), width)) for width in widths)
        counts = np.zeros((len(ts), 2), np.dtype(ctypes.c_long))
        arrays = [
            None if array is None else np.array(array, float)
            for array in (ts, x, params, table, history)
        ]
        self.library.run(
            len(ts), *map(pointer, arrays), most, ctypes.c_double(tolerance),
            *map(pointer, (outputs, entries, rates, counts)),
        )  # fmt: skip
        status, substeps = counts.T
        return types.SimpleNamespace(
            outputs=outputs, states=entries, rates=rates, status=status, substeps=substeps[1:]
        )


def pointer(array):
    """Return the address of an array for ctypes, or None for a null pointer."""
    return None if array is None else array.ctypes.data_as(ctypes.c_void_p)


def plain(form, operators, **options):
    """Return a ROM with the given operators, whose basis is the identity."""
    model = jopinf.Model.of(form, [np.array(operator, float) for operator in operators], **options)
    eye, shape = np.eye(model.rank), (model.rank,)
    return jax.device_put(
        jopinf.ROM(model, Basis(eye, eye, np.zeros(()), np.ones(()), shape, shape))
    )

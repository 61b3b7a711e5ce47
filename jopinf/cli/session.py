"""What every command shares: setting JAX up, and speaking to a person or to a program."""

import dataclasses
import functools
import itertools
import json
import math
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

SYSTEM, BAD_INPUT, NO_MODEL = 1, 2, 3

# Errors and the doubts of a prediction name the library's arguments; here they name options.
_FLAGS = {
    r", and use jax.vmap for many": "",
    r"pass finer ones as kernels.Samples, a function of t, or": "pass finer ones, or",
    r", a function of t,|, or pass a function of t": "",
    r"discrete=False": "--continuous",
    r"day_first=True or day_first=False": "--day-first or --month-first",
    r"time=False": "--time none",
    r"run_axis=False": "--run-axis none",
    r"inner_product='volumes'": "--inner-product volumes",
    r"method='(\w+)'": r"--method \1",
    r"selection=Selection\(horizon=0\)": "--horizon 0",
    r"(?<![\w-])(discrete|separate|held)=True": r"--\1",
    r"(?<![\w-])(time|run)_axis=": r"--\1-axis ",
    r"(?<![\w-])(states|time|dt|params|inputs|outputs|decimal|velocity|derivatives)=": r"--\1 ",
    r"(?<![\w-])(rank|energy|derivative|weights|variables|order|delays)=": r"--\1 ",
    r"(?<![\w-])(form|decoder|readout|start|at|table|noise)=": r"--\1 ",
    r"\bx0=": "--initial ",
    r"^start_params ": "--start-params ",
    r"^at (?=must|names|picks|is)": "--at ",
    r"; see by how much with predict.*": ".",
    r"(--[a-z-]+) ([ ,.;])": r"\1\2",
}
# A fit's settings whose option is not their name followed by their value.
_OPTIONS = {
    ("held", False): "--not-held",
    ("held", "before"): "--held-before",
    ("scale", True): "--scale max",
    ("center", "start"): "--center-on-start",
}


def in_options(settings: Iterable[tuple[str, Any]], inputs: Sequence[str] = ()) -> str:
    """Spell a fit's settings as options. `inputs` has the names of the inputs."""
    words = []
    for name, value in settings:
        option = "--least-weight" if name == "least" else f"--{name.replace('_', '-')}"
        if isinstance(value, tuple):  # Only `held` has an answer for each input.
            names = [*inputs, *(f"INPUT{j}" for j in range(len(inputs), len(value)))]
            option = f"--held-inputs {shlex.quote(','.join(itertools.compress(names, value)))}"
            option += " --held-before" if "before" in value else ""
        elif (name, value) in _OPTIONS:
            option = _OPTIONS[name, value]
        elif value is not None and value is not True:
            option += f" {shlex.quote(str(value))}"
        words.append(option)
    return " ".join(words)


@dataclasses.dataclass
class Session:
    """One run of a command."""

    as_json: bool = False
    code: int = 0
    files: Sequence[Any] = ()  # of the runs that messages count
    inputs: Sequence[str] = ()  # the names of those runs' inputs
    warnings: list[str] = dataclasses.field(default_factory=list)

    def start_jax(self) -> None:
        """Use float64."""
        import jax

        jax.config.update("jax_enable_x64", True)

    def say(self, kind: str, message: str) -> str:
        """Print a message in the command line's terms, and return it so."""
        message = translated(message)
        message = re.sub(r"trajectory (\d+)", lambda found: self._file(int(found[1])), message)
        print(f"jopinf: {kind}: {_printable(message)}", file=sys.stderr)
        return message

    def _file(self, number: int) -> str:
        return str(self.files[number]) if number < len(self.files) else "the run"

    def warn(self, warning: Warning | str) -> None:
        if (message := str(warning)) not in self.warnings:
            self.warnings.append(message)
            if advice := getattr(warning, "advice", None):
                message = advice.in_words(lambda settings: in_options(settings, self.inputs))
            self.say("warning", message)

    def finish(self, result: dict[str, Any], text: str, ok: bool = True) -> None:
        """Print the result, as JSON if that was asked for."""
        result = _plain(result | {"warnings": self.warnings})
        print(json.dumps(result, indent=2) if self.as_json else _printable(text))
        self.code = 0 if ok else NO_MODEL


def spelling_for(rom: Any) -> Callable[[Iterable[tuple[str, Any]]], str]:
    """Return the function that spells a ROM's choice and advice as options."""
    return functools.partial(in_options, inputs=rom.layout.inputs)


def translated(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def _printable(text: str) -> str:
    """Names from a file must not reach the terminal as control codes."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


def _plain(value: Any) -> Any:
    """Strict JSON: lists for arrays, and null for what is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

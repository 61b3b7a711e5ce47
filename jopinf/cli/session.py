"""The state and the output that all commands share.

A `Session` prints warnings, errors and the result, as text or as JSON. The library's messages name
Python arguments, such as `rank=`, so this module rewrites them to name options, such as `--rank`.
"""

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

# These are the exit codes of a command that fails.
SYSTEM_FAILURE, BAD_INPUT, NO_MODEL = 1, 2, 3

# These substitutions, applied in order, replace the library's arguments in a message by options,
# and remove advice that applies only in Python.
_TRANSLATIONS = {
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
# The options for these settings of a fit are not simply `--name value`.
_SPECIAL_OPTIONS = {
    ("held", False): "--not-held",
    ("held", "before"): "--held-before",
    ("scale", True): "--scale max",
    ("center", "start"): "--center-on-start",
}


def format_options(settings: Iterable[tuple[str, Any]], input_names: Sequence[str] = ()) -> str:
    """Format the (name, value) pairs of a fit's settings as options, such as `--rank 8`."""
    words = []
    for name, value in settings:
        option = "--least-weight" if name == "least" else f"--{name.replace('_', '-')}"
        if isinstance(value, tuple):
            # Only `held` can be a tuple, which has a value for each input.
            names = [*input_names, *(f"INPUT{j}" for j in range(len(input_names), len(value)))]
            option = f"--held-inputs {shlex.quote(','.join(itertools.compress(names, value)))}"
            option += " --held-before" if "before" in value else ""
        elif (name, value) in _SPECIAL_OPTIONS:
            option = _SPECIAL_OPTIONS[name, value]
        elif value is not None and value is not True:
            option += f" {shlex.quote(str(value))}"
        words.append(option)
    return " ".join(words)


@dataclasses.dataclass
class Session:
    """The state of one invocation of a command.

    Attributes:
        as_json: True if the result is printed as JSON rather than as text.
        exit_code: The exit code, if the command raises no error.
        run_names: The file of each training run, which replaces "trajectory 2" in a message.
        input_names: The names of those runs' inputs, for advice that mentions `--held-inputs`.
        warnings: The distinct warnings so far, in the library's wording, for the JSON result.
    """

    as_json: bool = False
    exit_code: int = 0
    run_names: Sequence[Any] = ()
    input_names: Sequence[str] = ()
    warnings: list[str] = dataclasses.field(default_factory=list)

    def start_jax(self) -> None:
        """Import JAX, and enable double precision."""
        import jax

        jax.config.update("jax_enable_x64", True)

    def print_message(self, kind: str, message: str) -> str:
        """Reword an error or a warning for the command line, print it to stderr, and return it."""
        message = translate_message(message)
        message = re.sub(r"trajectory (\d+)", lambda match: self._name_run(int(match[1])), message)
        print(f"jopinf: {kind}: {_replace_control_codes(message)}", file=sys.stderr)
        return message

    def _name_run(self, number: int) -> str:
        return str(self.run_names[number]) if number < len(self.run_names) else "the run"

    def warn(self, warning: Warning | str) -> None:
        """Record and print a warning, unless the same one was printed before."""
        if (message := str(warning)) not in self.warnings:
            self.warnings.append(message)
            if advice := getattr(warning, "advice", None):
                message = advice.in_words(
                    lambda settings: format_options(settings, self.input_names)
                )
            self.print_message("warning", message)

    def finish(self, result: dict[str, Any], text: str, ok: bool = True) -> None:
        """Print `text`, or with --json print `result` and the warnings, and set the exit code."""
        result = _convert_to_json(result | {"warnings": self.warnings})
        print(json.dumps(result, indent=2) if self.as_json else _replace_control_codes(text))
        self.exit_code = 0 if ok else NO_MODEL


def make_option_formatter(rom: Any) -> Callable[[Iterable[tuple[str, Any]]], str]:
    """Return a function that formats the settings in a ROM's summary as options."""
    return functools.partial(format_options, input_names=rom.layout.inputs)


def translate_message(message: str) -> str:
    """Replace the library's arguments in a message by the options of the command line."""
    for pattern, replacement in _TRANSLATIONS.items():
        message = re.sub(pattern, replacement, message)
    return message


def _replace_control_codes(text: str) -> str:
    """Replace all control codes but newlines, since names from a file could control a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


def _convert_to_json(value: Any) -> Any:
    """Convert arrays to lists, and NaN and infinities to None, as strict JSON requires."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _convert_to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_convert_to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

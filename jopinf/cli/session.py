"""What every command shares: setting JAX up, and speaking to a person or to a program."""

import contextlib
import dataclasses
import json
import math
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

import platformdirs

SYSTEM, BAD_INPUT, NO_MODEL = 1, 2, 3

# Messages name the library's arguments; on the command line they name its options.
_FLAGS = {
    r", and use jax.vmap for many": "",
    r", (?=.*\(of \d+ trials\)$)": " ",
    r"transform=Transform\(center=True\)": "--center",
    r"weights=Weights\(least=(\S+)\)": r"--least-weight \1",
    r"selection=Selection\(segments=(\d+)\)": r"--segments \1",
    r"held=\[.*?\], which holds ([^;.]*)": r"--held-inputs with \1",
    r"held=False": "--not-held",
    r"pass finer ones as kernels.Samples, a function of t, or": "pass finer ones, or",
    r", a function of t,|, or pass a function of t": "",
    r"structure='(\w+)'": r"--structure \1",
    r"energy_preserving=True": "--energy-preserving",
    r"discrete=False": "--continuous",
    r"day_first=True or day_first=False": "--day-first or --month-first",
    r"time=False": "--time none",
    r"run_axis=False": "--run-axis none",
    r"inner_product='volumes'": "--inner-product volumes",
    r"Trajectory\(held=True\) or held=False": "--held or --not-held",
    r"method='(\w+)'": r"--method \1",
    r"selection=Selection\(horizon=0\)": "--horizon 0",
    r"scale=True to the Transform": "--scale max",
    r"(?<![\w-])(refine|tune|discrete|separate|feedthrough|held)=True": r"--\1",
    r"(?<![\w-])(time|run)_axis=": r"--\1-axis ",
    r"(?<![\w-])(states|time|dt|params|inputs|outputs|decimal|velocity|derivatives)=": r"--\1 ",
    r"(?<![\w-])(rank|energy|derivative|weights|refine|variables|order|delays)=": r"--\1 ",
    r"(?<![\w-])(form|decoder|readout|start|at)=": r"--\1 ",
    r"\bx0=": "--initial ",
    r"^at (?=must|names|picks|is)": "--at ",
    r"; see by how much with predict.*": ".",
    r"(--[a-z-]+) ([ ,.;])": r"\1\2",
}


@dataclasses.dataclass
class Session:
    """One run of a command."""

    as_json: bool = False
    code: int = 0
    files: Sequence[Any] = ()  # of the runs that messages count
    warnings: list[str] = dataclasses.field(default_factory=list)

    def start_jax(self) -> None:
        """Use float64, and keep compiled programs in the user's cache folder."""
        # JAX caches no program that calls the host, as diffrax's own checks would.
        os.environ.setdefault("EQX_ON_ERROR", "nan")
        import jax

        jax.config.update("jax_enable_x64", True)
        if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
            folder = platformdirs.user_cache_path("jopinf") / "jax"
            with contextlib.suppress(OSError):  # a read-only home only costs time
                folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

    def say(self, kind: str, message: str) -> str:
        """Print a message in the command line's terms, and return it so."""
        message = translated(message)
        message = re.sub(r"trajectory (\d+)", lambda found: self._file(int(found[1])), message)
        print(f"jopinf: {kind}: {_printable(message)}", file=sys.stderr)
        return message

    def _file(self, number: int) -> str:
        return str(self.files[number]) if number < len(self.files) else "the run"

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.say("warning", message)

    def finish(self, result: dict[str, Any], text: str, ok: bool = True) -> None:
        """Print the result, as JSON if that was asked for."""
        result = _plain(result | {"warnings": self.warnings})
        print(json.dumps(result, indent=2) if self.as_json else _printable(text))
        self.code = 0 if ok else NO_MODEL


def in_flags(summary: str) -> str:
    """A ROM's summary, with its choice and its advice in options."""
    return re.sub(
        r"(?m)^(  chosen +|  warning: )(.*)", lambda line: line[1] + translated(line[2]), summary
    )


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

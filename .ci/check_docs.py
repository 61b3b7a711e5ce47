"""Run the code blocks of the given Markdown files, and the examples in jopinf's docstrings.

The blocks of a file run in order, in an empty folder. Blocks marked `python` and `bash` are run,
and blocks marked `py` and `sh` are not. A block marked `c` is saved under the name in its first
comment.
"""

import contextlib
import doctest
import importlib
import pathlib
import pkgutil
import re
import subprocess
import sys
import tempfile
import warnings

import jopinf


def run_docstrings() -> None:
    """Run the examples of every docstring. An example must not raise a warning of jopinf's."""
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for module in pkgutil.walk_packages(jopinf.__path__, "jopinf."):
        if module.name == "jopinf.__main__":
            continue
        for test in finder.find(importlib.import_module(module.name)):
            with (
                tempfile.TemporaryDirectory() as folder,
                contextlib.chdir(folder),
                warnings.catch_warnings(action="error", category=UserWarning),
            ):
                runner.run(test)
    print(f"docstrings: {runner.tries} statements ran, and {runner.failures} failed", flush=True)
    if runner.failures or not runner.tries:
        sys.exit(1)


def run_pages(paths: list[str]) -> None:
    for path in map(pathlib.Path, paths):
        text, names = path.read_text(encoding="utf-8"), {}
        blocks = list(re.finditer(r"(?ms)^```(python|bash|c)\n(.*?)^```", text))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block in blocks:
                language, code = block.groups()
                if language == "python":
                    padding = "\n" * text.count("\n", 0, block.start(2))  # for true line numbers
                    exec(compile(padding + code, str(path), "exec"), names)
                elif language == "bash":
                    subprocess.run(["bash", "-ec", code], check=True)
                else:
                    _, name, *_ = code.split()
                    pathlib.Path(name).write_text(code)
        print(f"{path}: {len(blocks)} blocks ran", flush=True)


if __name__ == "__main__":
    run_pages(sys.argv[1:])
    run_docstrings()

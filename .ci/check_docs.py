"""Run the Python blocks of each Markdown file, in order, in an empty folder."""

import contextlib
import pathlib
import re
import sys
import tempfile


def main() -> None:
    for path in map(pathlib.Path, sys.argv[1:]):
        text, names = path.read_text(encoding="utf-8"), {}
        blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block in blocks:
                padding = "\n" * text.count("\n", 0, block.start(1))  # for true line numbers
                exec(compile(padding + block[1], str(path), "exec"), names)
        print(f"{path}: {len(blocks)} blocks ran", flush=True)


if __name__ == "__main__":
    main()

"""Run the blocks of each Markdown file, in order, in an empty folder.

Those marked `python` and `bash` are run; `py` and `sh` are not. One marked `c` is saved under the
name in its first comment.
"""

import contextlib
import pathlib
import re
import subprocess
import sys
import tempfile


def main() -> None:
    for path in map(pathlib.Path, sys.argv[1:]):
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
    main()

"""A small parser of OpenFOAM's dictionaries, for the parameters and the units that `foam` needs.

The parser follows `#include` and `$name` as the solvers do, but does not run embedded code.
"""

import gzip
import pathlib
import re
from collections.abc import Iterator

_COMMENT = re.compile(r'("[^"\n]*")|/\*.*?\*/|//[^\n]*', re.S)
_TOKEN = re.compile(r'"[^"\n]*"|#\{.*?#\}|\$\{[^}]*\}|\[[^]]*\]|[{};()]|[^\s{};()]+', re.S)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# The base units, in the order of the exponents in a `dimensions` entry.
_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")
# Includes are followed only to this depth, since files may include each other.
MAX_INCLUDE_DEPTH = 8
# The value of each entry by name, with None for one that only the solver can compute.
Entries = dict[str, float | None]


def read_head(path: pathlib.Path, size: int = 4096) -> str:
    """Return the first `size` bytes of a file as text, decompressed if its suffix is .gz."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        return file.read(size).decode(errors="replace")


def read_unit(field: pathlib.Path) -> str:
    """Return the unit in the `dimensions` entry of a field's file, such as `m s^-1`, or ""."""
    match = re.search(r"\bdimensions\s*\[([-\d.\s]*)\]", read_head(field))
    powers = zip(_UNITS, match[1].split() if match else (), strict=False)
    return " ".join(
        unit if power == "1" else f"{unit}^{power}" for unit, power in powers if float(power)
    )


def read_numbers(path: pathlib.Path) -> Entries:
    """Return the numeric entries of a dictionary file, by names such as `nu` or `water/nu`.

    Of two entries with the same name, the later one counts.
    """
    entries: Entries = {}
    scope: list[str] = []
    words: list[str] = []
    depth = 0
    for token in _read_tokens(path, MAX_INCLUDE_DEPTH):
        depth += (token == "(") - (token == ")")
        # Within lists and embedded code, braces and semicolons do not end an entry.
        is_code = depth > 0 or (token == "{" and any(word.startswith("#") for word in words))
        if is_code or token not in "{};":
            words.append(token)
            continue
        if token == "{":
            scope.append("".join(words[-1:]))
        elif token == "}" and words and any(word.startswith("#") for word in words):
            continue
        elif token == "}":
            scope = scope[:-1]
        elif words and scope[:1] != ["FoamFile"]:
            _record_entry(entries, scope, words)
        words = []
    return entries


def _record_entry(entries: Entries, scope: list[str], words: list[str]) -> None:
    """Record the entry made of `words`, within the subdictionaries `scope`, if it is a number.

    An entry that holds code, or ends in a unit in brackets, is recorded as None. A reference
    `$name` is looked up from the innermost subdictionary outwards.
    """
    name, *values = words
    key = "/".join([*scope, name])
    entries.pop(key, None)
    # A number may follow a name and dimensions, as in `nu nu [0 2 -1 0 0 0 0] 1e-5`.
    *labels, last = values or [""]
    if any(value.startswith("#") for value in values) or re.fullmatch(r"\[.*[a-zA-Z].*\]", last):
        entries[key] = None
    elif last.startswith("$"):
        target = re.sub(r"[.:]", "/", last.strip("${}")).lstrip("/")
        candidates = ("/".join([*scope[:i], target]) for i in range(len(scope), -1, -1))
        entries[key] = next(
            (entries[candidate] for candidate in candidates if candidate in entries), None
        )
    elif _NUMBER.fullmatch(last) and all(label == name or label[0] == "[" for label in labels[-1:]):
        entries[key] = float(last)


def _read_tokens(path: pathlib.Path, depth: int) -> Iterator[str]:
    """Yield a file's tokens without comments, and follow includes up to `depth` levels."""
    text = _COMMENT.sub(lambda match: match[1] or " ", path.read_text(errors="replace"))
    tokens = iter(_TOKEN.findall(text))
    for token in tokens:
        if not re.fullmatch(r"#s?include\w*|#inputMode", token):
            yield token
            continue
        case = next(
            (folder for folder in path.parents if (folder / "system").is_dir()), path.parent
        )
        name = re.sub(
            r"^(<case>|\$\{?FOAM_CASE\}?)", "", written_name := next(tokens, "").strip('"')
        )
        name = re.sub(r"^<(constant|system)>", r"/\1", name)
        included = path.parent / name if name == written_name else case / name.lstrip("/")
        if depth and included.is_file():
            yield from _read_tokens(included, depth - 1)

"""Formatting of numbers and names for C source and XML.

Names come from users' data files, so they are escaped in such a way that none can end a C string
or a comment. `source.py` gives several of these functions to the templates as filters.
"""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

# Names are cut to this many characters, as C99 guarantees only 4,095 bytes for a string.
LONGEST_NAME = 1000
_ASCII = str.maketrans(
    {"μ": "p", "θ": "theta", "·": " ", "²": "^2", "³": "^3", "−": "-", "…": "...", "–": "-"}
    | {"→": "->"}
)


def format_number(value: Any) -> str:
    """Format a number as a constant expression of C, without loss of precision."""
    value = float(value)
    if math.isfinite(value):
        return repr(value)
    if math.isnan(value):
        # NAN is not a constant expression in some versions of Microsoft's headers.
        return "(0 * HUGE_VAL)"
    return "-HUGE_VAL" if value < 0 else "HUGE_VAL"


def format_rows(values: Iterable[Sequence[float]], labels: Sequence[str]) -> str:
    """Format the contents of a C array's braces. Each row starts a line, after any label."""
    width, lines = max(map(len, labels), default=0), []
    for i, row in enumerate(values):
        label = f"/* {labels[i]:{width}} */ " if labels else ""
        count = 3 if width > 5 else 4
        for first in range(0, len(row), count):
            numbers = ", ".join(map(format_number, row[first : first + count]))
            lines.append(f"    {' ' * len(label) if first else label}{numbers},")
    return "\n".join(lines)


def _encode_name(text: str) -> bytes:
    return sanitise(text)[:LONGEST_NAME].encode()


def count_bytes(texts: Iterable[str]) -> int:
    """Return the size of a `char` array that holds the longest of the texts and its final zero."""
    return max(len(_encode_name(text)) for text in texts) + 1


def format_strings(texts: Iterable[str]) -> str:
    """Format texts as C string literals, one on each line.

    Quotes, backslashes, question marks (which could form trigraphs) and all bytes other than
    printable ASCII are written as octal escapes.
    """

    def format_literal(text: str) -> str:
        escaped = re.sub(
            rb'[^ -~]|["\\?]', lambda match: b"\\%03o" % ord(match[0]), _encode_name(text)
        )
        return f'    "{escaped.decode()}",'

    return "\n".join(map(format_literal, texts))


def escape_comment(text: str) -> str:
    """Convert a text to one line of ASCII that is safe inside a C comment."""
    line = sanitise(text)[:LONGEST_NAME].encode("ascii", "backslashreplace").decode()
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", line)


def wrap_comment(text: str) -> list[str]:
    """Wrap a text into lines for a C comment, with jopinf's mathematical symbols in ASCII."""
    return textwrap.wrap(escape_comment(text.translate(_ASCII)), 96, subsequent_indent="  ")


def make_symbol(text: str) -> str:
    """Reduce a text to at most 40 ASCII letters, digits and single underscores. It may be empty."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall(r"[A-Za-z0-9]+", letters))[:40].rstrip("_")


def sanitise(text: str) -> str:
    """Replace the characters that XML or FMI forbid. Tabs and line ends become spaces."""
    spaced = re.sub(r"[\t\n\r]", " ", text)
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "\ufffd", spaced)

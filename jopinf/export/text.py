"""Numbers and users' text as C and XML take them. No name can end a string or a comment."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

LONGEST = 1000  # characters of a name in C, whose strings hold 4,095 bytes
_ASCII = str.maketrans(
    {"μ": "p", "θ": "theta", "·": " ", "²": "^2", "³": "^3", "−": "-", "…": "...", "–": "-"}
)


def number(value: Any) -> str:
    value = float(value)
    if math.isfinite(value):
        return repr(value)
    # NAN is no constant in some versions of Microsoft's headers.
    return "(0 * HUGE_VAL)" if math.isnan(value) else "-" * (value < 0) + "HUGE_VAL"


def rows(values: Iterable[Sequence[float]], labels: Sequence[str]) -> str:
    """The inside of an array's braces: each row on lines of its own, after any label."""
    width, lines = max(map(len, labels), default=0), []
    for i, row in enumerate(values):
        label = f"/* {labels[i]:{width}} */ " if labels else ""
        count = 3 if width > 5 else 4
        for first in range(0, len(row), count):
            numbers = ", ".join(map(number, row[first : first + count]))
            lines.append(f"    {' ' * len(label) if first else label}{numbers},")
    return "\n".join(lines)


def _utf8(text: str) -> bytes:
    return plain(text)[:LONGEST].encode()


def room(texts: Iterable[str]) -> int:
    """The bytes that hold the longest."""
    return max(len(_utf8(text)) for text in texts) + 1


def strings(texts: Iterable[str]) -> str:
    """Literals, with octal escapes for all that could mean something, trigraphs included."""

    def literal(text: str) -> str:
        escaped = re.sub(rb'[^ -~]|["\\?]', lambda found: b"\\%03o" % ord(found[0]), _utf8(text))
        return f'    "{escaped.decode()}",'

    return "\n".join(map(literal, texts))


def comment(text: str) -> str:
    """One line of ASCII that is safe within /* and */."""
    line = plain(text)[:LONGEST].encode("ascii", "backslashreplace").decode()
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", line)


def paragraph(text: str) -> list[str]:
    """Lines for a comment, with our own symbols spelled out."""
    return textwrap.wrap(comment(text.translate(_ASCII)), 96, subsequent_indent="  ")


def symbol(text: str) -> str:
    """Letters, digits and single underscores; perhaps none."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall(r"[A-Za-z0-9]+", letters))[:40].rstrip("_")


def plain(text: str) -> str:
    """Without the characters that XML or FMI forbid: a line's end becomes a space."""
    spaced = re.sub(r"[\t\n\r]", " ", text)
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "\ufffd", spaced)

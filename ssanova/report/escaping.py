"""Users' text, escaped for each output format so that it stays text."""

import csv
import html
import io
import re
from collections.abc import Sequence

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def printable(text: str) -> str:
    """Put a space for line breaks and other control characters, which would break a table."""
    return _CONTROL.sub(" ", text)


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def html_text(text: str) -> str:
    """Escape for HTML. A dollar sign gets its own element, or a notebook would typeset ``$x$``."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def csv_text(rows: Sequence[Sequence[str]]) -> str:
    """Write CSV, with a quote before any text that a spreadsheet would run as a formula."""

    def inert(cell: str) -> str:
        runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(
            r"[-+]?[0-9.,e+-]*", cell
        )
        return f"'{cell}" if runs else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [inert(printable(cell)) for cell in row] for row in rows
    )
    return buffer.getvalue()

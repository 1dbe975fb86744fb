"""A table of text in each output format."""

import io
import re
from collections.abc import Sequence
from itertools import compress
from textwrap import wrap
from typing import Any

from statsmodels.iolib.table import SimpleTable

from ssanova.errors import SSANOVAError
from ssanova.files import write_atomically
from ssanova.report.escaping import csv_text, html_text, latex_text, printable

WIDTH = 88  # characters: statsmodels' 78, with room for a ratio beside each coefficient


class Grid(SimpleTable):
    """Rows of text, each starting with its name. Without `headers`, a name and a value."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        headers: Sequence[str] | None = None,
        title: str = "",
        footer: str = "",
    ) -> None:
        self.footer = footer
        self.rows, self.headers, self.caption = [list(row) for row in rows], headers, title
        super().__init__([list(headers), *self.rows] if headers else self.rows)

    def without_blanks(self) -> "Grid":
        """Return it without any column that has only a heading."""
        used = [any(cells) for cells in zip(*self.rows, strict=True)]
        headers = self.headers and list(compress(self.headers, used))
        rows = [list(compress(row, used)) for row in self.rows]
        return Grid(rows, headers, self.caption, self.footer)

    def as_text(self, **formats: Any) -> str:
        lines = [self.caption.center(WIDTH).rstrip()] if self.caption else []
        body = self._columns(self.headers) if self.headers else self._pairs()
        return "\n".join([*lines, "=" * WIDTH, *body, *wrap(printable(self.footer), WIDTH)])

    def _pairs(self) -> list[str]:
        """Set short pairs in two columns, and give a long one lines of its own."""
        half, indent = WIDTH // 2 - 2, max(len(name) for name, _ in self.rows) + 2
        rows = [(name, printable(value)) for name, value in self.rows]
        pairs = (f"{name + ':':{indent}}{value}" for name, value in rows[1:])
        short = [pair for pair in pairs if len(pair) <= half]
        lines = []
        for position, (name, value) in enumerate(rows):
            if not position or indent + len(value) > half:
                head = f"{name + ':':{indent}}"
                lines += wrap(value, WIDTH, initial_indent=head, subsequent_indent=" " * indent)
        split = (len(short) + 1) // 2
        columns = zip(short[:split], [*short[split:], ""], strict=False)
        return lines + [f"{left:{half + 4}}{right}".rstrip() for left, right in columns]

    def _columns(self, headers: Sequence[str]) -> list[str]:
        rows = [list(map(printable, row)) for row in (headers, *self.rows)]
        widths = [max(len(row[i]) for row in rows) + 2 for i in range(1, len(headers))]
        spare = max(WIDTH - sum(widths) - max(len(row[0]) for row in rows), 0)
        widths = [width + min(spare // len(widths), 6) for width in widths]
        room, lines = max(WIDTH - sum(widths), 0), []
        for name, *cells in rows:
            own = wrap(name, WIDTH) if len(name) > room else []
            numbers = "".join(map(str.rjust, cells, widths))
            lines += [*own, f"{'' if own else name:{room}}{numbers}"]
        return [line.rstrip() for line in (lines[0], "-" * WIDTH, *lines[1:])]

    def as_html(self, **formats: Any) -> str:
        left, align = '<th style="text-align: left">', "right" if self.headers else "left"
        lines = ['<table class="simpletable">']
        if self.caption:
            lines.append(f"<caption>{html_text(self.caption)}</caption>")
        for tag, rows in (("th", [self.headers] if self.headers else []), ("td", self.rows)):
            for name, *cells in rows:
                body = "".join(
                    f'<{tag} style="text-align: {align}">{html_text(cell)}</{tag}>'
                    for cell in cells
                )
                line = f"<tr>{left}{html_text(name)}</th>{body}</tr>"
                lines.append(f"<thead>{line}</thead>" if tag == "th" else line)
        note = f'<p class="note">{html_text(self.footer)}</p>'
        return "\n".join([*lines, "</table>", *[note] * bool(self.footer)])

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        def line(cells: Sequence[str]) -> str:
            texts = (re.sub(r"^-(?=[0-9])", "$-$", latex_text(cell)) for cell in cells)
            return " & ".join(texts) + r" \\"

        layout = "l" + "r" * (len(self.headers) - 1) if self.headers else r"lp{0.65\linewidth}"
        head = [line(self.headers), r"\midrule"] if self.headers else []
        body = [r"\toprule", *head, *map(line, self.rows), r"\bottomrule"]
        lines = [rf"\begin{{tabular}}{{{layout}}}", *body, r"\end{tabular}"]
        lines += [rf"\par{{\footnotesize {latex_text(self.footer)}\par}}"] * bool(self.footer)
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **formats: Any) -> str:
        rows = [self.headers, *self.rows] if self.headers else self.rows
        return csv_text([*rows, *[[self.footer]] * bool(self.footer)])

    def write_word(self, path: Any) -> None:
        try:
            import docx
        except ImportError as error:
            raise SSANOVAError("Word files need python-docx: install ssanova[word].") from error
        document, rows = docx.Document(), [self.headers or [], *self.rows]
        table = document.add_table(len(rows), len(rows[0]), "Table Grid")
        for i, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
            for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                cell.paragraphs[0].add_run("\n".join(map(printable, text.split("\n")))).bold = not i
                cell.paragraphs[0].alignment = 2 * bool(j)
        document.add_paragraph(printable(self.footer))
        document.save(buffer := io.BytesIO())
        write_atomically(path, buffer.getvalue())

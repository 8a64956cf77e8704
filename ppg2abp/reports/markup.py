"""Tables of plain text as Markdown and as LaTeX. Whatever the text holds, it stays text."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after \\, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
}
# An underscore within a word, and brackets that no address follows, mean nothing in Markdown.
MARKDOWN = re.compile(r"[\\`*<>|&~#$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])")
HYPHEN_AS_MINUS = re.compile(r"(?<![^\s(\[])-(?=\d)")


class TextTable(NamedTuple):
    """A table of formatted cells. The first `labels` columns hold names, and the others figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1


def _one_line(text: str) -> str:
    """Join text into one line, with single spaces and without control characters."""
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _escape_markdown(text: str) -> str:
    """Put a backslash before each character that Markdown would take for markup."""
    return MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def _escape_latex(text: str) -> str:
    """Replace the characters that LaTeX would take for markup, and set a minus as a minus."""
    return HYPHEN_AS_MINUS.sub("−", _one_line(text)).translate(str.maketrans(LATEX))


def _markdown_row(cells: Iterable[str]) -> str:
    """Write cells as one row of a Markdown table."""
    return "| " + " | ".join(_escape_markdown(cell) for cell in cells) + " |"


def _latex_row(cells: Iterable[str]) -> str:
    """Write cells as one row of a LaTeX table."""
    return " & ".join(_escape_latex(cell) for cell in cells) + r" \\"


def as_markdown(tables: Iterable[TextTable], notes: Sequence[str]) -> str:
    """Write tables as Markdown, each under its title, and then the notes as a list."""
    blocks = []
    for table in tables:
        alignment = ["---"] * table.labels + ["---:"] * (len(table.header) - table.labels)
        lines = [_markdown_row(row) for row in (table.header, alignment, *table.rows)]
        blocks += [_escape_markdown(table.title), "\n".join(lines)]
    if notes:
        blocks.append("\n".join(f"- {_escape_markdown(note)}" for note in notes))
    return "\n\n".join(blocks) + "\n"


def _latex_table(table: TextTable, notes: Sequence[str]) -> str:
    """Write one table as a LaTeX float in the style of booktabs, with these notes under it."""
    alignment = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{_escape_latex(table.title)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _latex_row(table.header),
        r"\midrule",
        *(_latex_row(row) for row in table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        *(rf"\par\raggedright {_escape_latex(note)}" for note in notes),
        r"\end{table*}",
    ]
    return "\n".join(lines)


def as_latex(tables: Iterable[TextTable], notes: Sequence[str]) -> str:
    """Write tables as LaTeX to input. The notes go under the first, so that they stay with it."""
    blocks = [r"% Needs \usepackage{booktabs}."]
    for number, table in enumerate(tables):
        blocks.append(_latex_table(table, notes if number == 0 else []))
    return "\n\n".join(blocks) + "\n"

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
    """The first `labels` columns hold names, and the others figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1


def _one_line(text: str) -> str:
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _markdown(text: str) -> str:
    return MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def _latex(text: str) -> str:
    return HYPHEN_AS_MINUS.sub("−", _one_line(text)).translate(str.maketrans(LATEX))


def as_markdown(tables: Iterable[TextTable], notes: Sequence[str]) -> str:
    blocks = []
    for table in tables:
        rule = ["---"] * table.labels + ["---:"] * (len(table.header) - table.labels)
        header, *rows = ([*map(_markdown, row)] for row in (table.header, *table.rows))
        lines = (f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        blocks += [_markdown(table.title), "\n".join(lines)]
    blocks += ["\n".join(f"- {_markdown(note)}" for note in notes)] * bool(notes)
    return "\n\n".join(blocks) + "\n"


def as_latex(tables: Iterable[TextTable], notes: Sequence[str]) -> str:
    """For \\input. The notes stand under the first table, so that they are not left behind."""
    blocks = [r"% Needs \usepackage{booktabs}."]
    for number, table in enumerate(tables):
        columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
        header, *rows = (" & ".join(map(_latex, r)) + r" \\" for r in (table.header, *table.rows))
        lines = [
            r"\begin{table*}",
            r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{_latex(table.title)}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            *(rf"\par\raggedright {_latex(note)}" for note in notes if not number),
            r"\end{table*}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"

from markdown_it import MarkdownIt

from ppg2abp.reports.markup import TextTable, as_latex, as_markdown

NAMES = ["<b>&amp;", "a|b\\", "*x* _y_ a_b", "[a](b) ![c](d)", "`$5$` ~~#1~~", "line\nbreak"]


def test_markdown_shows_names_as_they_are():
    text = as_markdown([TextTable(NAMES[0], ["", "x"], [[name, "1"] for name in NAMES])], NAMES)
    blocks = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    pieces = [piece for block in blocks for piece in block.children or []]
    assert {piece.type for piece in pieces} == {"text"}
    shown = [piece.content for piece in pieces if piece.content not in "1x"]
    names = [name.replace("\n", " ") for name in NAMES]
    assert shown == [names[0], *names, *names]


def test_latex_takes_no_name_for_a_command():
    rows = [[r"[\input{a_b}] 5% & #$~^", "-1.0 ± 0.2"], ["*<a-1>|", "(-2 to +1)"]]
    lines = as_latex([TextTable("50%", ["", "R²"], rows)], ["a_b\n\n%"]).splitlines()
    assert lines[lines.index(r"\midrule") + 1 :][:2] == [
        r"{[}\textbackslash{}input\{a\_b\}{]} 5\% \& \#\$\textasciitilde{}\textasciicircum{} & "
        r"$-$1.0 $\pm$ 0.2 \\",
        r"{*}\textless{}a-1\textgreater{}\textbar{} & ($-$2 to +1) \\",
    ]
    assert r"\caption{50\%}" in lines and r"\par\raggedright a\_b \%" in lines

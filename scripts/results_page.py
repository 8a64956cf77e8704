"""The sections of docs/results.md and the README's table, each of which can be rebuilt alone."""

import re
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from result_tables import MISSED, own, pair, trivial, with_interval

from ppg2abp.files import write_text

README = "readme"  # the name of the README's table among the sections
README_TABLE = re.compile(r"(?s)(?<=<!-- results -->\n).*?(?=<!-- /results -->)")


def split(page: str) -> tuple[str, dict[str, str]]:
    """Return what comes before a page's first `## ` heading, and each section by its anchor."""
    head, *sections = re.split(r"(?m)^(?=## )", page)
    titles = (section.partition("\n")[0].lower() for section in sections)
    anchors = ("-".join(re.findall(r"\w+", title)) for title in titles)
    return head, dict(zip(anchors, sections, strict=True))


def misses(text: str) -> list[str]:
    """Return the rows that are marked as short of their target."""
    return [line for line in text.splitlines() if line.startswith("|") and MISSED in line]


class Page:
    """The templates of a checkout, and the files that they are written to."""

    def __init__(self, project: Path) -> None:
        self.results_md, self.readme_md = project / "docs/results.md", project / "README.md"
        self.head, self.templates = split((project / "scripts/results.md.jinja").read_text("utf-8"))
        self.readme_template = (project / "scripts/readme_table.md.jinja").read_text("utf-8")
        self.names = [*self.templates, README]

    def _rendered(self, template: str, results: Any = None) -> str:
        """Render a template after the page's head, whose settings and macros it may use."""
        pages = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
        pages.filters |= {each.__name__: each for each in (own, pair, trivial, with_interval)}
        return pages.from_string(self.head + template).render(results=results)

    def render(self, name: str, results: Any) -> str:
        """Return a section's text, which ends by naming the code that `results` measured with."""
        template = self.readme_template if name == README else self.templates[name]
        text = self._rendered(template, results).removeprefix(self._rendered("")).strip()
        return f"{text}\n\n*Measured with {', and '.join(sorted(results.measured_with))}.*\n"

    def stored(self) -> dict[str, str]:
        """Return the sections that the results page has now."""
        return split(self.results_md.read_text("utf-8"))[1] if self.results_md.exists() else {}

    def write(self, name: str, text: str) -> None:
        """Replace one section, and leave the others as they are."""
        if name == README:
            readme, found = README_TABLE.subn(lambda _: text, self.readme_md.read_text("utf-8"))
            if not found:
                raise SystemExit(f"{self.readme_md}: has no <!-- results --> <!-- /results -->.")
            write_text(self.readme_md, readme)
            return
        sections = self.stored() | {name: text}
        parts = [self._rendered(""), *(sections[n] for n in self.templates if n in sections)]
        write_text(self.results_md, "\n\n".join(part.strip() for part in parts) + "\n")

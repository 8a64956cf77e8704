"""HTML pages that are one file each: the templates, and figures embedded in them.

Matplotlib is slow to import, and is imported on use: the report on a short clip has no figure.
"""

import base64
import io
import math
import warnings
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jinja2

from ppg2abp import __version__
from ppg2abp.errors import counted
from ppg2abp.files import write_text
from ppg2abp.reports.trust import trust_sentence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH_IN = 11.0
INK, GREY, PALE, WASH = "#1f2933", "#7b8794", "#d9dee3", "#eef0f2"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, AMBER, PINK, SKY = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
)
STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a record's name is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": "ppg2abp",
    "svg.image_inline": True,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "font.size": 9,
    "text.color": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={[BLUE, RED, GREEN, AMBER, PINK, SKY]})",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}
#: The codes of the notes that a page shows first, and in red.
LOUD = {
    *("leak", "leaky_split", "leaky_model", "personal", "optimistic", "simulated", "unpredicted"),
    *("uncalibrated", "novel", "stale_cuff", "none_accepted"),
    *("readings_left_out", "cuff_clock", "cuff_unused", "rate_overruled", "utc_days"),
    *("unmatched_rows", "simulated_data", "gain_step", "benchmark_changed"),
}
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def styled(draw: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a plotting function in the reports' style, leaving the caller's settings alone."""

    @wraps(draw)
    def in_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        import matplotlib

        with matplotlib.rc_context(STYLE):
            return draw(*args, **kwargs)

    return in_style


def new_figure(height_in: float, width_in: float = WIDTH_IN) -> "Figure":
    """Make an empty figure as wide as a page. Call it from a `styled` function."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


@styled
def rendered(figure: "Figure", file_format: str, dpi: int = 300) -> bytes:
    """Render a figure as the bytes of an SVG or PDF file. `dpi` is for what is rasterized.

    The file has no date in it, so that the same figure gives the same bytes.
    """
    image = io.BytesIO()
    undated = {"Date": None} if file_format == "svg" else {"CreationDate": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format=file_format, dpi=dpi, metadata=undated)
    return image.getvalue()


def embed(figure: "Figure") -> str:
    """Render a figure as a data address, which an <img> shows without another file."""
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg", 130)).decode()


def number(value: Any, spec: str = ".1f") -> str:
    """Format a number, or give a dash where it is missing or undefined."""
    missing = value is None or isinstance(value, jinja2.Undefined) or not math.isfinite(value)
    return "–" if missing else format(value, spec)


def span(pair: Any, spec: str = ".1f") -> str:
    """Format an interval as "low to high", or give an empty text where there is none."""
    return f"{number(pair[0], spec)} to {number(pair[1], spec)}" if pair else ""


def short_label(name: object, length: int = 20) -> str:
    """Make a user's name for something fit a plot. Names differ most at their ends, which stay."""
    return "".join(filter(str.isprintable, str(name)))[-length:]


def duration(seconds: float) -> str:
    """Format a duration in the largest unit of which it has at least two."""
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.1f} {unit}"
    return f"{seconds:.1f} s"


@cache
def _templates() -> jinja2.Environment:
    """Load the HTML templates, with the filters that they use. Every value is escaped."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("ppg2abp.reports"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"embed": embed, "number": number, "span": span, "duration": duration}
    templates.filters["counted"] = counted
    templates.tests["loud"] = lambda text: getattr(text, "code", "") in LOUD
    templates.globals |= {"version": __version__, "trust_sentence": trust_sentence}
    return templates


def write_page(path: Path, template: str, **content: Any) -> None:
    """Render `templates/<template>`, which extends base.html and imports parts.html."""
    write_text(path, _templates().get_template(template).render(content))

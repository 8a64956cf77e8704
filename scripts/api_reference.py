"""Write docs/api.md from the docstrings of the public names.

python scripts/api_reference.py
"""

import dataclasses
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch.core.hooks import DataHooks

from ppg2abp import datamodules
from ppg2abp.files import write_text

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
HEAD = """\
# Python interface

<!-- scripts/api_reference.py writes this page from the docstrings. -->
"""
# Users import these names.
IMPORTED = {
    "Predicting": ["ppg2abp:read", "ppg2abp:load", "ppg2abp:Recording", "ppg2abp:UserError"],
    "Experiments": [f"ppg2abp:{n}" for n in ("dataset", "train", "evaluate", "score", "compare")],
    "PyTorch and Lightning": [
        *(f"ppg2abp:{n}" for n in ("create_model", "list_models", "PressureTask", "from_module")),
        "ppg2abp.datamodules:PPGDataModule",
    ],
}
# They get these from a function.
RETURNED = {
    "Predicting": [
        "ppg2abp.inference.predictor:Predictor",
        "ppg2abp.inference.prediction:Prediction",
        "ppg2abp.calibration.personal:Calibration",
        "ppg2abp.inference.stream:Stream",
    ],
    "Experiments": ["ppg2abp.experiments.prepared_data:Data", "ppg2abp.evaluation.scores:Scores"],
    "PyTorch and Lightning": ["ppg2abp.datamodules.named:NamedDataModule"],
}
# Other pages explain these, so each gets one line.
INDEXED = {
    "ppg2abp.datamodules": [name for name in datamodules.__all__ if name != "PPGDataModule"],
    "ppg2abp.pulse": None,
    "ppg2abp.readers": ["Reader", "Options", "register", "find_recordings"],
    "ppg2abp.data.sources": ["Listing", "Entry"],
    "ppg2abp.data.study": ["read_study", "read_session"],
}


def signature(function: Any) -> str:
    """Without types, which the text gives where they matter."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text).replace("<factory>", "...")


def text_of(name: str, thing: Any) -> str:
    if not thing.__doc__:
        raise ValueError(f"{name} is public and has no docstring.")
    return inspect.cleandoc(thing.__doc__)


def members(name: str, kind: type) -> Iterator[str]:
    """Yield a list item for each public member that the class's own docstring does not cover.

    That covers a property which it has in its own list, or which it names and which has no text.
    """
    about = text_of(name, kind)
    own_list = about.partition("\n- ")[2]
    for key, member in vars(kind).items():
        is_property = isinstance(member, property | cached_property)
        if key.startswith("_") or not (is_property or inspect.isroutine(member)):
            continue
        if issubclass(kind, DataHooks) and not is_property:
            continue  # Lightning's own docs explain its hooks
        if is_property and f"`{key}`" in (own_list if member.__doc__ else about):
            continue
        member = member if is_property else getattr(kind, key)
        text = textwrap.indent(text_of(f"{name}.{key}", member), "  ").lstrip()
        yield f"- `{key}{'' if is_property else signature(member)}`: {text}"


def entry(target: str, imported: bool) -> str:
    thing, name = pkgutil.resolve_name(target), target.partition(":")[2]
    blocks = [f"### `{target.replace(':', '.') if imported else name}`"]
    is_lightning_s = inspect.isclass(thing) and issubclass(thing, DataHooks)
    if (
        is_lightning_s
        or imported
        and (inspect.isfunction(thing) or dataclasses.is_dataclass(thing))
    ):
        call = textwrap.fill(name + signature(thing), 96, subsequent_indent="    ")
        blocks.append(f"```text\n{call}\n```")  # as python, ruff would reformat it
    blocks.append(text_of(name, thing))
    if inspect.isclass(thing):
        blocks.append("\n".join(members(name, thing)))
    # One list, where the docstring ends in one.
    return re.sub(r"(?m)^((?:- |  ).*\n)\n(?=- )", r"\1", "\n\n".join(filter(None, blocks)))


def index() -> Iterator[str]:
    yield "| name | what it is |\n|---|---|"
    for home, names in INDEXED.items():
        module = pkgutil.resolve_name(home)
        for name in names or module.__all__:
            first = text_of(name, getattr(module, name)).partition("\n\n")[0]
            yield f"| `{home}.{name}` | {' '.join(first.split())} |"


def page() -> str:
    blocks = [HEAD.strip()]
    for title, targets in IMPORTED.items():
        blocks += [f"## {title}", *(entry(target, True) for target in targets)]
        blocks += [entry(target, False) for target in RETURNED[title]]
    return "\n\n".join([*blocks, "## Building blocks", "\n".join(index())]) + "\n"


if __name__ == "__main__":
    write_text(PAGE, page())

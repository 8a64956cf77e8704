"""A command's settings as their files have them, since composing would lose the comments."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import yaml

from ppg2abp import plugins
from ppg2abp.errors import unknown

DEFAULTS = re.compile(r"^defaults:.*\n(?:[ -].*\n)*\n?", re.MULTILINE)


@dataclass
class Configs:
    """`folders` are searched in order, as Hydra searches them."""

    folders: list[Path]

    def _text(self, name: str) -> str:
        files = (file for each in self.folders if (file := each / f"{name}.yaml").is_file())
        return next((file.read_text("utf-8-sig", "replace") + "\n" for file in files), "")

    def _defaults(self, name: str) -> list[str | dict[str, str | None]]:
        with suppress(yaml.YAMLError, LookupError, TypeError):  # the run itself says what is wrong
            listed = yaml.safe_load(self._text(name))["defaults"]
            return [each for each in listed if each != "_self_"]
        return []

    def _parts(self, name: str, above: tuple[str, ...] = ()) -> Iterator[str]:
        """A config, after those that it includes."""
        for each in self._defaults(name) if name not in above else ():
            if isinstance(each, str):
                yield from self._parts(str(Path(name).parent / each), (*above, name))
        yield name

    def settings(self, name: str) -> list[str]:
        """The text of each of its parts."""
        texts = (DEFAULTS.sub("", self._text(part)).strip() for part in self._parts(name))
        return [text for text in texts if text]

    def groups(self, name: str) -> dict[str, str | None]:
        """The groups that a config chooses from, with its choices."""
        return {
            group.removeprefix("override ").lstrip("/"): choice
            for part in self._parts(name)
            for each in self._defaults(part)
            if isinstance(each, dict)
            for group, choice in each.items()
        }

    def choices(self, group: str) -> list[str]:
        names = {
            file.relative_to(folder / group).with_suffix("").as_posix()
            for folder in self.folders
            for file in (folder / group).rglob("*.yaml")
        }
        return sorted(names.union(plugins.installed(plugins.DATASETS) if group == "data" else ()))


def config_help(command: str, folders: list[Path], words: list[str]) -> list[str]:
    """Blocks of text. A group that `words` choose shows that choice's settings."""
    configs = Configs(folders)
    groups = configs.groups(command)
    asked = {key: value for key, _, value in (word.partition("=") for word in words)}
    asked = {key: value for key, value in asked.items() if key in groups}
    for group, choice in list(asked.items()):
        if not re.fullmatch(r"[\w./-]+", choice):  # a sweep, or settings in braces
            del asked[group]
        elif choice not in configs.choices(group):
            raise unknown(group, choice, configs.choices(group))
    chosen = groups | configs.groups(f"experiment/{asked.get('experiment')}") | asked
    lines = [f"  {group}={'|'.join(configs.choices(group))}" for group in sorted(groups)]
    blocks = ["Groups:\n" + "\n".join(lines)] * bool(lines)
    *shared, own = configs.settings(command)
    blocks += [f"Settings, with their defaults:\n{own}", *shared]
    for group in filter(chosen.get, sorted(groups)):
        choice = str(chosen[group])
        text = "\n".join(configs.settings(f"{group}/{choice}")) or "# --cfg job prints its settings"
        blocks.append(f"{group}={choice}:\n{textwrap.indent(text, '  ')}")
    return blocks

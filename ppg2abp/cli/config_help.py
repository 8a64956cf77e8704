"""A command's settings as their files have them, since composing would lose the comments."""

import re
import textwrap
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import yaml

from ppg2abp import plugins
from ppg2abp.errors import unknown

DEFAULTS = re.compile(r"^defaults:.*\n(?:[ -].*\n)*\n?", re.MULTILINE)


@dataclass
class ConfigFiles:
    """The YAML files of configs. `folders` are searched in order, as Hydra searches them."""

    folders: list[Path]

    def settings(self, name: str) -> list[str]:
        """Return the text of a config and of each that it includes, less the `defaults` lists."""
        texts = (DEFAULTS.sub("", self._text(part)).strip() for part in self._with_included(name))
        return [text for text in texts if text]

    def groups(self, name: str) -> dict[str, str | None]:
        """Return the groups that a config chooses from, such as `model`, each with its choice."""
        chosen = {}
        for part in self._with_included(name):
            for entry in self._defaults(part):
                if isinstance(entry, dict):
                    for group, choice in entry.items():
                        chosen[group.removeprefix("override ").lstrip("/")] = choice
        return chosen

    def choices(self, group: str) -> list[str]:
        """Return the names that a group can be set to: its files, and for `data` the plug-ins."""
        names = {
            file.relative_to(folder / group).with_suffix("").as_posix()
            for folder in self.folders
            for file in (folder / group).rglob("*.yaml")
        }
        if group == "data":
            names.update(plugins.installed(plugins.DATASETS))
        return sorted(names)

    def _text(self, name: str) -> str:
        """Return the text of the first file found for this config, or nothing if there is none."""
        for folder in self.folders:
            if (file := folder / f"{name}.yaml").is_file():
                return file.read_text("utf-8-sig", "replace") + "\n"
        return ""

    def _defaults(self, name: str) -> list[str | dict[str, str | None]]:
        """Return a config's `defaults` list: names that it includes, and {group: choice} items."""
        with suppress(yaml.YAMLError, LookupError, TypeError):  # the run itself says what is wrong
            listed = yaml.safe_load(self._text(name))["defaults"]
            return [each for each in listed if each != "_self_"]
        return []

    def _with_included(self, name: str, included_by: tuple[str, ...] = ()) -> Iterator[str]:
        """Yield the names of the configs that this one includes, at any depth, and then its own."""
        if name not in included_by:  # configs that include each other would never end
            for entry in self._defaults(name):
                if isinstance(entry, str):
                    included = str(Path(name).parent / entry)
                    yield from self._with_included(included, (*included_by, name))
        yield name


def config_help(command: str, folders: list[Path], words: list[str]) -> list[str]:
    """Return the paragraphs of a command's help: its groups, its settings, and each group's.

    A group shows the settings of its default, unless the key=value `words` choose another.
    """
    configs = ConfigFiles(folders)
    groups = configs.groups(command)
    asked = _asked_choices(configs, groups, words)
    chosen = groups | configs.groups(f"experiment/{asked.get('experiment')}") | asked
    paragraphs = []
    if groups:
        lines = [f"  {group}={'|'.join(configs.choices(group))}" for group in sorted(groups)]
        paragraphs.append("Groups:\n" + "\n".join(lines))
    *included, own = configs.settings(command)
    paragraphs += [f"Settings, with their defaults:\n{own}", *included]
    for group in sorted(groups):
        if choice := chosen[group]:
            text = "\n".join(configs.settings(f"{group}/{choice}"))
            text = text or "# --cfg job prints its settings"
            paragraphs.append(f"{group}={choice}:\n{textwrap.indent(text, '  ')}")
    return paragraphs


def _asked_choices(
    configs: ConfigFiles, groups: Collection[str], words: list[str]
) -> dict[str, str]:
    """Return the single choices that GROUP=NAME words make, and refuse a name that is unknown."""
    asked = {}
    for word in words:
        group, _, choice = word.partition("=")
        is_one_name = re.fullmatch(r"[\w./-]+", choice)  # and not a sweep, or settings in braces
        if group in groups and is_one_name:
            if choice not in configs.choices(group):
                raise unknown(group, choice, configs.choices(group))
            asked[group] = choice
    return asked

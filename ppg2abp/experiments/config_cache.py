"""Hydra's `compose`, which reads and merges each choice of the packaged configs only once.

Composing takes a tenth of a second. A sweep does it for every job before the first one starts,
`compare` for every model, and Python's functions at every call.
"""

import copy
import re
from collections.abc import Sequence
from functools import lru_cache

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from ppg2abp.files import packaged, stamps

CHOICE = re.compile(r"\+?(\w+)='?(\w+)'?")  # such as model=ridge
SETTING = re.compile(r"([\w.]+)=")  # such as training.lr=0.1


@lru_cache(maxsize=64)
def _composed_once(name: str, choices: tuple[str, ...], file_stamps: tuple) -> DictConfig:
    """Compose a config. `file_stamps` is part of the key, so that an edited file is read again."""
    return hydra.compose(name, list(choices))


def _is_packaged(choice: str) -> bool:
    """Say whether an override chooses one of the package's own files, and not a user's."""
    match = CHOICE.fullmatch(choice)
    return match is not None and (packaged("configs") / match[1] / f"{match[2]}.yaml").is_file()


def _is_setting(word: str) -> bool:
    """Say whether an override only changes a value, and adds, removes or chooses nothing."""
    match = SETTING.match(word)
    return match is not None and not (packaged("configs") / match[1]).is_dir()


def compose_config(name: str, choices: Sequence[str] = (), words: Sequence[str] = ()) -> DictConfig:
    """Return what `hydra.compose` gives for the groups' `choices` and the overrides in `words`."""
    folder = packaged("configs")
    is_ours = (folder / f"{name}.yaml").is_file() and all(map(_is_packaged, choices))
    if is_ours and all(map(_is_setting, words)):
        overrides = OverridesParser.create().parse_overrides(list(words))
        if not any(each.is_sweep_override() for each in overrides):
            file_stamps = tuple(stamps(folder.rglob("*.yaml")))
            config = copy.deepcopy(_composed_once(name, tuple(choices), file_stamps))
            ConfigLoaderImpl._apply_overrides_to_config(overrides, config)
            return config
    return hydra.compose(name, [*choices, *words])

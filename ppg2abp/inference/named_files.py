"""The files of weights that a model's config names. A checkpoint carries them, to stand alone."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ppg2abp.errors import UserError
from ppg2abp.inference.tensor_files import load_tensors, save_tensors


def named_files(config: Any) -> dict[str, Any]:
    """By the path as it is written. Only files that load as tensors and built-in types count."""
    if isinstance(config, Mapping | list):
        items = config.values() if isinstance(config, Mapping) else config
        return {name: content for item in items for name, content in named_files(item).items()}
    if isinstance(config, str) and os.path.isfile(os.path.expanduser(config)):  # noqa: PTH111, PTH113
        with suppress(UserError):
            return {config: load_tensors(Path(config).expanduser(), "")}
    return {}


def _replaced(config: Any, paths: Mapping[str, str]) -> Any:
    if isinstance(config, Mapping):
        return {key: _replaced(value, paths) for key, value in config.items()}
    if isinstance(config, list):
        return [_replaced(item, paths) for item in config]
    return paths.get(config, config) if isinstance(config, str) else config


@contextmanager
def with_files(config: Any, files: Mapping[str, Any]) -> Iterator[Any]:
    """The config, naming copies of these files that last as long as the block."""
    if not files:
        yield config
        return
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: str(Path(folder, f"{n}-{Path(name).name}")) for n, name in enumerate(files)}
        for name, content in files.items():
            save_tensors(content, Path(paths[name]))
        yield _replaced(config, paths)

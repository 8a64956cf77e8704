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
    """Load each file of weights that a model's config names, by its path as it is written.

    A checkpoint stores them, so that it loads without them. Only files that load as tensors and
    built-in types count.
    """
    if isinstance(config, Mapping | list):
        items = config.values() if isinstance(config, Mapping) else config
        return {name: content for item in items for name, content in named_files(item).items()}
    if isinstance(config, str) and os.path.isfile(os.path.expanduser(config)):  # noqa: PTH111, PTH113
        with suppress(UserError):
            return {config: load_tensors(Path(config).expanduser(), "")}
    return {}


def _with_paths_replaced(config: Any, paths: Mapping[str, str]) -> Any:
    """Return a copy of a config in which each text that is a key of `paths` has its new path."""
    if isinstance(config, Mapping):
        return {key: _with_paths_replaced(value, paths) for key, value in config.items()}
    if isinstance(config, list):
        return [_with_paths_replaced(item, paths) for item in config]
    return paths.get(config, config) if isinstance(config, str) else config


@contextmanager
def with_files(config: Any, files: Mapping[str, Any]) -> Iterator[Any]:
    """Write the `files` that a checkpoint carries to a temporary folder, for the block.

    Yields the model's config with its paths pointing at those copies.
    """
    if not files:
        yield config
        return
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: str(Path(folder, f"{n}-{Path(name).name}")) for n, name in enumerate(files)}
        for name, content in files.items():
            save_tensors(content, Path(paths[name]))
        yield _with_paths_replaced(config, paths)

"""Reaching a database on PhysioNet, or a mirror of it, through wfdb's `pn_dir`."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from ppg2abp.errors import NotFoundError, TransientError, UserError
from ppg2abp.readers.wfdb_tree import SEGMENT_NAME

MAX_FOLDER_DEPTH = 8


class ServerError(TransientError):
    """The server did not answer. Unlike a broken record, this is worth another try."""


@cache
def _adapter(timeout_s: float, pid: int) -> Any:
    """One pool of connections a process, so `pid` is part of the key."""
    from requests.adapters import HTTPAdapter

    class Impatient(HTTPAdapter):
        def send(self, request: Any, *args: Any, **settings: Any) -> Any:
            return super().send(request, *args, **{**settings, "timeout": timeout_s})

    return Impatient()


@dataclass(frozen=True)
class Server:
    url: str
    timeout_s: float

    @contextmanager
    def connection(self) -> Iterator[None]:
        """Point wfdb at this server, with the timeout that wfdb does not set."""
        from requests import RequestException
        from wfdb.io import _url, download

        url, previous_url = self.url.rstrip("/") + "/", download.config.db_index_url
        _url._get_session().mount(url, _adapter(self.timeout_s, os.getpid()))
        download.set_db_index_url(url)
        try:
            yield
        except FileNotFoundError:
            raise
        except (RequestException, _url.NetFileError) as error:
            status = getattr(error, "status_code", None)
            cause = f"HTTP {status}" if status else type(error).__name__
            raise ServerError(
                f"{self.url}: the request failed ({cause}; the timeout is {self.timeout_s:g} s). "
                "Check the connection and that the database is open, or download it and give "
                "data.root."
            ) from error
        finally:
            download.set_db_index_url(previous_url)


def remote_records(server: Server, pn_dir: str, depth: int = 0) -> Iterator[str]:
    """The waveform records under `pn_dir`, relative to it. Folders are fetched as needed."""
    from wfdb.io import _url

    # Without a version wfdb would look one up, and the data could change between runs.
    if not re.fullmatch(r"[\w-]+/\d+(\.\d+)+(/[\w-]+)*", pn_dir):
        raise UserError(
            f"data.pn_dir={pn_dir} is not a database with its version. "
            "Write it like mimic3wdb-matched/1.0 or mimic3wdb-matched/1.0/p00/p000020."
        )
    url = posixpath.join(server.url, pn_dir, "RECORDS")
    try:
        with server.connection(), _url.openurl(url, "rb") as file:
            lines = file.read().decode("ascii", errors="ignore").split()
    except FileNotFoundError as error:
        if depth:
            return
        raise NotFoundError(f"{url}: not found. Check data.pn_dir and its version.") from error
    names = [line for line in lines if re.fullmatch(r"[\w-]+(/[\w-]+)*/?", line)]
    records = [name for name in names if not name.endswith("/") and not re.search(r"\dn$", name)]
    # A folder's list also names its masters' segments, which would be read twice.
    yield from [name for name in records if not SEGMENT_NAME.search(name)] or [
        name for name in records if not name.endswith("_layout")
    ]
    for folder in names:
        if folder.endswith("/") and depth < MAX_FOLDER_DEPTH:
            for name in remote_records(server, f"{pn_dir}/{folder[:-1]}", depth + 1):
                yield folder + name

"""Reaching a database on PhysioNet, or a mirror of it, through wfdb's `pn_dir`."""

import os
import posixpath
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from ppg2abp.errors import NotFoundError, TransientError, UserError
from ppg2abp.readers.formats.wfdb.tree import SEGMENT_NAME

MAX_FOLDER_DEPTH = 8
RETRY_WAITS_S = (0.5, 1.0, 2.0, 4.0, 8.0)
MAX_RETRY_AFTER_S = 60
_BUSY = (408, 429, 500, 502, 503, 504)


class ServerError(TransientError):
    """The server did not answer. Unlike a broken record, this is worth another try."""


def _wait_s(response: Any, usual_s: float) -> float:
    asked = "" if response is None else response.headers.get("Retry-After", "")
    return max(usual_s, min(int(asked), MAX_RETRY_AFTER_S)) if asked.isdecimal() else usual_s


@cache
def _adapter(timeout_s: float, retry: bool, pid: int) -> Any:
    """One pool of connections a process, so `pid` is part of the key."""
    from requests import RequestException
    from requests.adapters import HTTPAdapter

    class Retrying(HTTPAdapter):
        failure: str | None = None

        def send(self, request: Any, *args: Any, **settings: Any) -> Any:
            if self.failure:  # the FLAC decoder asks on after an error
                raise RequestException(self.failure)
            for wait_s in (*(RETRY_WAITS_S if retry else ()), None):
                response = None
                try:
                    response = super().send(request, *args, **{**settings, "timeout": timeout_s})
                    _ = response.content  # fetched here, so that a broken transfer is retried too
                    cause = f"HTTP {response.status_code}"
                    if response.status_code < 400 or response.status_code in (404, 416):
                        return response
                    if response.status_code not in _BUSY:
                        break
                except RequestException as error:
                    cause = type(error).__name__
                if wait_s is not None:
                    time.sleep(_wait_s(response, wait_s))
            self.failure = cause
            raise RequestException(cause)

    return Retrying()


@dataclass(frozen=True)
class Server:
    url: str
    timeout_s: float
    retry: bool = True

    @contextmanager
    def connection(self) -> Iterator[None]:
        """Point wfdb at this server, with the timeout and the retries that wfdb lacks."""
        from requests import RequestException
        from wfdb.io import _url, download

        url, previous_url = self.url.rstrip("/") + "/", download.config.db_index_url
        adapter, previous_hook = (
            _adapter(self.timeout_s, self.retry, os.getpid()),
            sys.unraisablehook,
        )
        adapter.failure = None
        _url._get_session().mount(url, adapter)
        download.set_db_index_url(url)
        # FLAC is read through a C callback, which prints an error and goes on as if the file had
        # ended. So the adapter is asked whether a request failed, whatever wfdb returns or raises.
        sys.unraisablehook = lambda fault: adapter.failure or previous_hook(fault)
        try:
            yield
        except FileNotFoundError:
            raise
        except (RequestException, _url.NetFileError) as error:
            adapter.failure = adapter.failure or type(error).__name__
        finally:
            sys.unraisablehook = previous_hook
            download.set_db_index_url(previous_url)
            if adapter.failure:
                raise ServerError(
                    f"{self.url}: the request failed ({adapter.failure}; the timeout is "
                    f"{self.timeout_s:g} s). Check the connection and that the database is open, "
                    "then run again to resume; or download it and give data.root."
                )


def remote_records(server: Server, pn_dir: str, depth: int = 0) -> Iterator[str]:
    """The waveform records under `pn_dir`, relative to it. Folders are fetched as needed.

    A folder that holds only numerics comes as its own name, which ends in a slash.
    """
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
    if names and not records and not any(name.endswith("/") for name in names):
        yield "./"
    # A folder's list also names its masters' segments, which would be read twice.
    yield from [name for name in records if not SEGMENT_NAME.search(name)] or [
        name for name in records if not name.endswith("_layout")
    ]
    for folder in names:
        if folder.endswith("/") and depth < MAX_FOLDER_DEPTH:
            for name in remote_records(server, f"{pn_dir}/{folder[:-1]}", depth + 1):
                yield folder + name.removeprefix("./")

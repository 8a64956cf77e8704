"""Reaching a database on PhysioNet, or a mirror of it, through wfdb's `pn_dir`."""

import os
import posixpath
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ppg2abp.errors import NotFoundError, TransientError, UserError
from ppg2abp.readers.formats.wfdb.tree import SEGMENT_NAME

MAX_FOLDER_DEPTH = 8


class ServerError(TransientError):
    """The server did not answer. Unlike a broken record, this is worth another try."""


@dataclass(frozen=True)
class Server:
    """A server of WFDB databases. Without `retry`, the first failed request is final."""

    url: str
    timeout_s: float
    retry: bool = True

    @contextmanager
    def connection(self) -> Iterator[None]:
        """Point wfdb at this server, with the timeout and the retries that wfdb lacks.

        FLAC is read through a C callback, which prints an error and goes on as if the file had
        ended. So the adapter is asked whether a request failed, whatever wfdb returns or raises.
        """
        from requests import RequestException
        from wfdb.io import _url, download

        from ppg2abp.readers.formats.wfdb import http

        url = self.url.rstrip("/") + "/"
        previous_url, previous_hook = download.config.db_index_url, sys.unraisablehook
        adapter = http.shared_adapter(self.timeout_s, http.RETRY if self.retry else 0, os.getpid())
        adapter.failure = None
        _url._get_session().mount(url, adapter)
        download.set_db_index_url(url)
        sys.unraisablehook = lambda fault: None if adapter.failure else previous_hook(fault)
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


def _listed_names(server: Server, pn_dir: str) -> list[str]:
    """Return the records and folders in a folder's RECORDS file. A folder ends in a slash."""
    from wfdb.io import _url

    url = posixpath.join(server.url, pn_dir, "RECORDS")
    try:
        with server.connection(), _url.openurl(url, "rb") as file:
            lines = file.read().decode("ascii", errors="ignore").split()
    except FileNotFoundError as error:
        raise NotFoundError(f"{url}: not found. Check data.pn_dir and its version.") from error
    return [line for line in lines if re.fullmatch(r"[\w-]+(/[\w-]+)*/?", line)]


def remote_records(server: Server, pn_dir: str, depth: int = 0) -> Iterator[str]:
    """Yield the WFDB waveform records on a server under its folder `pn_dir`, relative to it.

    Subfolders are fetched as needed, and `depth` counts how far down this call is. A folder that
    holds only a monitor's slow numbers, and no waveform, comes as its name with a final slash.
    """
    # Without a version wfdb would look one up, and the data could change between runs.
    if not re.fullmatch(r"[\w-]+/\d+(\.\d+)+(/[\w-]+)*", pn_dir):
        raise UserError(
            f"data.pn_dir={pn_dir} is not a database with its version. "
            "Write it like mimic3wdb-matched/1.0 or mimic3wdb-matched/1.0/p00/p000020."
        )
    try:
        names = _listed_names(server, pn_dir)
    except NotFoundError:
        if depth == 0:
            raise
        return  # databases list some folders that they do not have
    folders = [name for name in names if name.endswith("/")]
    waveforms = [name for name in names if not re.search(r"(\dn|/)$", name)]
    if names and not waveforms and not folders:
        yield "./"
    # A folder's list also names its masters' segments, which would be read twice.
    masters = [name for name in waveforms if not SEGMENT_NAME.search(name)]
    yield from masters or [name for name in waveforms if not name.endswith("_layout")]
    if depth < MAX_FOLDER_DEPTH:
        for folder in folders:
            for name in remote_records(server, f"{pn_dir}/{folder[:-1]}", depth + 1):
                yield folder + name.removeprefix("./")

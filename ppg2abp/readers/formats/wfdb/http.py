"""The timeout and the retries that wfdb's own session lacks."""

from functools import cache
from typing import Any

from requests import PreparedRequest, RequestException, Response
from requests.adapters import HTTPAdapter
from urllib3 import Retry
from urllib3.exceptions import MaxRetryError, ProtocolError

RETRY = Retry(
    total=5,
    backoff_factor=0.5,
    status_forcelist=(408, 429, 500, 502, 503, 504),
    raise_on_status=False,
    retry_after_max=60,
)
_ANSWERS = (404, 416)  # a missing file, and a range past its end, are for wfdb to handle


class Adapter(HTTPAdapter):
    """Sends requests with a timeout and urllib3's retries, and keeps the cause of a `failure`."""

    def __init__(self, timeout_s: float, retry: Retry | int) -> None:
        """Set the timeout of each try, and the policy by which a request is tried again."""
        super().__init__(max_retries=retry)
        self.timeout_s = timeout_s
        self.failure: str | None = None

    def _fetch(self, request: PreparedRequest, settings: dict[str, Any]) -> Response:
        """Return a response with its whole body.

        requests reads the body after urllib3 has finished retrying, so a transfer that breaks
        off is counted against the same policy here.
        """
        settings["timeout"] = self.timeout_s
        retry = self.max_retries
        while True:
            response = super().send(request, **settings)
            try:
                _ = response.content
            except RequestException as error:
                retry = retry.increment(request.method, error=ProtocolError(error))
                retry.sleep()
            else:
                return response

    def send(self, request: PreparedRequest, *_: Any, **settings: Any) -> Response:
        """Send an HTTP request with retries. Once one has failed for good, later ones fail at once.

        wfdb's FLAC decoder would otherwise keep asking. The cause is kept in `failure`.
        """
        if self.failure is None:
            try:
                response = self._fetch(request, settings)
            except (RequestException, MaxRetryError, ProtocolError) as error:
                self.failure = _cause(error)
            else:
                if response.ok or response.status_code in _ANSWERS:
                    return response
                self.failure = f"HTTP {response.status_code}"
        raise RequestException(self.failure)


def _cause(error: Exception) -> str:
    """Name the fault of the last try, such as ReadTimeoutError, under the errors that wrap it."""
    inner = error.args[0] if isinstance(error, RequestException) and error.args else error
    return type(inner.reason if isinstance(inner, MaxRetryError) else error).__name__


@cache
def shared_adapter(timeout_s: float, retry: Retry | int, pid: int) -> Adapter:
    """Return this process's cached HTTP adapter, so that requests reuse their connections.

    `pid` is only a key for the cache: a forked worker must not share its parent's connections.
    """
    return Adapter(timeout_s, retry)

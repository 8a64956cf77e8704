import pickle
import socket

import pytest


@pytest.fixture
def sealed(monkeypatch):
    """Fails the test if anything connects or unpickles."""

    def forbidden(*args, **settings):
        pytest.fail("reading a local file must not need this")

    monkeypatch.setattr(socket, "getaddrinfo", forbidden)
    monkeypatch.setattr(socket.socket, "connect", forbidden)
    monkeypatch.setattr(pickle, "load", forbidden)
    monkeypatch.setattr(pickle, "loads", forbidden)

"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, type[Warning]], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside skcount, however deep the call is."""
    if listener := _listener.get():
        with redirected(None):
            return listener(message, category)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "skcount":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def redirected(listener: Listener | None) -> Iterator[None]:
    """Hand this thread's warnings to ``listener``; `warnings.catch_warnings` would take all."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)

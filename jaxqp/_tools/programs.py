"""The calls of jitted programs that an eager solve makes, which the command line keeps between runs."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

Caller = Callable[[Any, tuple[Any, ...], tuple[Any, ...]], Any]
"""(a jitted function, its arguments, its static arguments, which come last) → its result."""

_caller: contextvars.ContextVar[Caller | None] = contextvars.ContextVar("caller", default=None)


def call(function: Any, arguments: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    caller = _caller.get()
    return function(*arguments, *static) if caller is None else caller(function, arguments, static)


@contextlib.contextmanager
def called_by(caller: Caller) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)

"""Python hears Ctrl-C only between calls, so a long call of compiled code gets a thread of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from .._core.report import CALL
from .._core.tape import spoil

_Found = TypeVar("_Found")
_LONG = 10**10
"""In simple operations. So many take a few seconds."""
_WAIT_SECONDS = 0.2
"""Windows does not interrupt a wait."""


def interruptibly(call: Callable[[], _Found], operations: float) -> _Found:
    """`call` frees the GIL, and holds all the memory that it writes.

    After Ctrl-C it runs to its end unheard.
    """
    if operations < _LONG:
        return call()
    spoil()
    outcome: Future[_Found] = Future()
    settings = getattr(CALL, "settings", None)

    def work() -> None:
        CALL.settings = settings
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(_WAIT_SECONDS)
    return outcome.result()

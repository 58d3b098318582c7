"""Whatever goes wrong with one item of a request becomes that item's status, and goes no further."""

import traceback
from collections.abc import Callable, Iterable
from typing import Any

import structlog
from asyncua import ua
from asyncua.common.utils import ServiceError

log = structlog.get_logger()
_logged: set[tuple[str, int | None]] = set()


def status_of(error: Exception) -> Any:
    if isinstance(error, ServiceError | ua.UaStatusCodeError):
        return ua.StatusCode(error.code)
    raised_at = traceback.extract_tb(error.__traceback__)[-1]
    if (place := (raised_at.filename, raised_at.lineno)) not in _logged:  # a client may repeat it without end
        _logged.add(place)
        log.error("a client is answered BadInternalError; please report this", exc_info=error)
    return ua.StatusCode(ua.StatusCodes.BadInternalError)


def attempt(serve: Callable[[Any], Any], item: Any, result: type | None = None) -> Any:
    """On a failure, a `result` with its status. Without `result`, the status alone, which is Good otherwise."""
    try:
        answer = serve(item)
    except Exception as error:
        return result(StatusCode=status_of(error)) if result else status_of(error)
    return answer if result else ua.StatusCode()


def each(serve: Callable[[Any], Any], items: Iterable[Any] | None, result: type | None = None) -> list[Any]:
    return [attempt(serve, item, result) for item in items or ()]

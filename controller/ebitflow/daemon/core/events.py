"""What the controller tells its operator, in the log and on the dashboard."""

from collections import deque
from collections.abc import Callable

import structlog

_KEPT = 200

_log = structlog.get_logger()


class Events:
    def __init__(self, unix_s: Callable[[], float]) -> None:
        self._unix_s = unix_s
        self.recent: deque[tuple[float, str]] = deque(maxlen=_KEPT)
        """Times and texts, oldest first."""

    def record(self, text: str, *, warning: bool = False) -> None:
        self.recent.append((self._unix_s(), text))
        (_log.warning if warning else _log.info)(text)

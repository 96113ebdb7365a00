"""An event loop whose timers do not round up to milliseconds, which would make heralds late."""

import asyncio
import select
import selectors
from contextlib import suppress


class _PunctualSelector(selectors.DefaultSelector):
    """`epoll` counts in milliseconds. `select` is finer, and can wait for the epoll itself."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        # It refuses a selector that has no descriptor, or one above 1,023.
        with suppress(TypeError, ValueError):
            if timeout:
                select.select([self], [], [], timeout)
                timeout = 0
        return super().select(timeout)


def punctual_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_PunctualSelector())

"""A device's faults, for the log and the controller."""

import math
from collections import deque

from ebitflow_agent.drivers import DeviceError

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.002, 1.0
_SHOWN_S = 60.0


class Health:
    """Times are the host's, since the device's may be what is at fault."""

    def __init__(self) -> None:
        self.failed_calls = 0
        self.failures_in_a_row = 0
        self.clock_steps = 0
        self.unlogged: deque[tuple[str, str]] = deque(maxlen=16)
        """What happened, and its cause."""
        self._fault, self._fault_s = "", -math.inf

    def note_failure(self, error: BaseException, host_s: float) -> None:
        is_plain = isinstance(error, DeviceError) and str(error)
        self._fault = (str(error) if is_plain else repr(error))[:300]
        self._fault_s = host_s
        self.failed_calls += 1
        self.unlogged.append(("a device call failed", self._fault))

    def note_clock_step(self, step_s: float) -> None:
        self.clock_steps += 1
        self.unlogged.append(("the device's clock has stepped", f"by {step_s:+.3g} s"))

    def fault(self, host_s: float) -> str:
        return self._fault if host_s - self._fault_s < _SHOWN_S else ""

    @property
    def pause_s(self) -> float:
        """Before the next call. One failure costs no time, since qubits wait for their release."""
        if self.failures_in_a_row < 2:
            return 0.0
        return min(_LONGEST_PAUSE_S, _FIRST_PAUSE_S * 2.0 ** min(self.failures_in_a_row - 2, 20))

"""Watches device time: against the host's for steps, and against the peers' for skew."""

import math

STEP_S = 0.5
"""A smaller jump passes for jitter."""
_LEAST_LAG_S, _MOST_LAG_S = -0.05, 0.5
"""Between these a lag passes for jitter, or for a message's delay."""
_WINDOW_S = 1.0


class DeviceClock:
    """Device time may run slower than the host's, as in an emulation, but not back."""

    def __init__(self) -> None:
        self.is_set = False
        """Whether the device has answered. Until then a driver may not know the time."""
        self.fastest = 1.0
        """The most device seconds that pass in one of the host's."""
        self.stepped_s = 0.0
        """The sum of its steps."""
        self._device_s = self._host_s = math.nan

    def step_s(self, device_s: float, host_s: float) -> float:
        """How far it has jumped since it was last read, or 0."""
        passed_s, host_passed_s = device_s - self._device_s, (host_s - self._host_s) * self.fastest
        if self.is_set:
            self._device_s, self._host_s = device_s, host_s
        if passed_s < -STEP_S or passed_s > host_passed_s + STEP_S:
            self.stepped_s += passed_s - host_passed_s
            return passed_s - host_passed_s
        return 0.0


class _Lag:
    __slots__ = ("before_s", "least_s", "since_s", "unreported_s")

    def __init__(self, now_s: float) -> None:
        self.since_s = now_s
        self.least_s = self.before_s = self.unreported_s = math.inf


class PeerClocks:
    """A message's lag is its delay plus the skew, so the least of many is nearest to the skew."""

    def __init__(self) -> None:
        self._lags: dict[str, _Lag] = {}

    def skew_s(self, peer: str, sent_s: float, now_s: float) -> float:
        """Note a message. Return how far this clock is ahead of the peer's, if it plainly is."""
        if (lag := self._lags.get(peer)) is None:
            lag = self._lags[peer] = _Lag(now_s)
        elif now_s - lag.since_s > _WINDOW_S:
            lag.since_s, lag.before_s, lag.least_s = now_s, lag.least_s, math.inf
        lag_s = now_s - sent_s
        if lag_s < lag.least_s:
            lag.least_s = lag_s
        if lag_s < lag.unreported_s:
            lag.unreported_s = lag_s
        least_s = lag.least_s if lag.least_s < lag.before_s else lag.before_s
        return 0.0 if _LEAST_LAG_S < least_s < _MOST_LAG_S else least_s

    def forget(self) -> None:
        self._lags.clear()

    def report(self) -> dict[str, float]:
        """The least lag of each peer that was heard since the last report."""
        heard = {peer: lag for peer, lag in self._lags.items() if lag.unreported_s < math.inf}
        lags_s = {peer: lag.unreported_s for peer, lag in heard.items()}
        for lag in heard.values():
            lag.unreported_s = math.inf
        return lags_s

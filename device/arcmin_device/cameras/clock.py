"""From a camera's own clock to the monotonic clock."""

from collections import deque

_BUCKET_NS = 1_000_000_000
_BUCKETS = 30
_MAX_DRIFT = 300e-6


class ClockMap:
    """Learns offset and drift from pairs of readings in which the host's is late by an unknown delay.

    Delays only add, so the line that runs under all recent pairs is the best estimate. It is late by the
    shortest delay.
    """

    def __init__(self) -> None:
        self._lowest: deque[tuple[int, int]] = deque(maxlen=_BUCKETS)  # a camera time and its offset
        self._anchor = (0, 0)  # a point on the line
        self._drift = 0.0
        self._last_ns = 0

    def observe(self, camera_ns: int, host_ns: int) -> None:
        pair = (camera_ns, host_ns - camera_ns)
        lowest = self._lowest
        if lowest and camera_ns < lowest[-1][0]:
            lowest.clear()  # the camera's clock was reset
        if not lowest or camera_ns // _BUCKET_NS != lowest[-1][0] // _BUCKET_NS:
            lowest.append(pair)
            self._refit()
        elif self._height(pair) < self._height(lowest[-1]):
            lowest[-1] = pair
            self._anchor = min(self._anchor, pair, key=self._height)

    def to_host(self, camera_ns: int) -> int:
        """For successive frames: the results always increase, even while the estimate settles."""
        since_ns, offset_ns = self._anchor
        host_ns = camera_ns + offset_ns + round(self._drift * (camera_ns - since_ns))
        self._last_ns = max(host_ns, self._last_ns + 1000)
        return self._last_ns

    def _height(self, pair: tuple[int, int]) -> float:
        return pair[1] - self._anchor[1] - self._drift * (pair[0] - self._anchor[0])

    def _refit(self) -> None:
        pairs = list(self._lowest)
        if len(pairs) >= 6:
            third = len(pairs) // 3
            early, late = min(pairs[:third], key=self._height), min(pairs[-third:], key=self._height)
            self._drift = min(max((late[1] - early[1]) / (late[0] - early[0]), -_MAX_DRIFT), _MAX_DRIFT)
        self._anchor = min(pairs[-10:], key=self._height)

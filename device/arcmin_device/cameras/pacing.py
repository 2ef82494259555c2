"""A frame clock for the sources that have none of their own: the simulator and files."""

import time

BUFFER_S = 1.0


class Pacer:
    """Frame n is ready n + 1 periods after the start."""

    def __init__(self, fps: float) -> None:
        self.start_ns = time.monotonic_ns()
        self._period_ns = 1e9 / fps

    def due_ns(self, number: int) -> int:
        return self.start_ns + round((number + 1) * self._period_ns)

    def catch_up(self, number: int) -> int:
        """The frame to deliver in place of this one.

        Like a camera's buffers, this forgives a reader that is briefly late. One that is later than
        `BUFFER_S` loses the whole backlog, rather than staying that far behind for ever.
        """
        late_ns = time.monotonic_ns() - self.due_ns(number)
        return number + int(late_ns / self._period_ns) if late_ns > BUFFER_S * 1e9 else number

    def wait(self, number: int) -> None:
        while (early_ns := self.due_ns(number) - time.monotonic_ns()) > 0:
            time.sleep(early_ns * 1e-9)

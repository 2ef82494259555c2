"""A V4L2 driver behind `fcntl.ioctl`, after the kernel's documentation. A plain file is its memory."""

import errno
import mmap
import os
import time
from collections import deque

from linuxpy.video import raw

BUFFER_BYTES = 4 * mmap.ALLOCATIONGRANULARITY
WIDTH, HEIGHT = 40, 24


def fail(number):
    raise OSError(number, os.strerror(number))


class Driver:
    """formats: top rate by fourcc, None if the driver cannot tell. controls: [min, max, value] by id."""

    def __init__(self, path, formats, controls=None, name="test", buffers=24):
        self.path, self.formats, self.controls, self.name = path, formats, controls or {}, name
        self.format = next(iter(formats))
        self.fps = 30
        self.unplugged = self.streaming = False
        self.on_stream = lambda: None
        self._buffers = buffers
        self._free, self._done = deque(), deque()
        path.write_bytes(bytes(buffers * BUFFER_BYTES))

    @property
    def stride(self):
        return 128  # padded, whatever the format

    def expose(self, data, sequence, stamp_ns=None, flags=0):
        index = self._free.popleft()
        with self.path.open("rb+") as memory:
            memory.seek(index * BUFFER_BYTES)
            memory.write(data)
        self._done.append((index, len(data), sequence, stamp_ns or time.monotonic_ns(), flags))

    def ioctl(self, fd, request, argument):
        if self.unplugged:
            fail(errno.ENODEV)
        getattr(self, "_" + request.name.lower())(argument)

    def _querycap(self, capabilities):
        capabilities.driver = self.name.encode()

    def _enum_fmt(self, description):
        if description.index >= len(self.formats):
            fail(errno.EINVAL)
        description.pixelformat = raw.v4l2_fourcc(*list(self.formats)[description.index])

    def _s_fmt(self, format):
        self.format = format.fmt.pix.pixelformat.to_bytes(4, "little").decode()

    def _g_fmt(self, format):
        pix = format.fmt.pix
        pix.width, pix.height, pix.bytesperline = WIDTH, HEIGHT, self.stride
        pix.pixelformat = raw.v4l2_fourcc(*self.format)

    def _s_parm(self, parameters):
        period = parameters.parm.capture.timeperframe
        self.fps = min(
            period.denominator // period.numerator, self.formats[self.format] or fail(errno.ENOTTY)
        )

    def _g_parm(self, parameters):
        period = parameters.parm.capture.timeperframe
        period.numerator, period.denominator = (
            1,
            self.fps if self.formats[self.format] else fail(errno.ENOTTY),
        )

    def _query_ext_ctrl(self, query):
        later = [control for control in sorted(self.controls) if control > query.id & 0x0FFFFFFF]
        query.id = later[0] if later else fail(errno.EINVAL)
        query.type = raw.CtrlType.INTEGER
        query.minimum, query.maximum = self.controls[query.id][:2]

    def _g_ext_ctrls(self, group):
        group.controls[0].value = self.controls[group.controls[0].id][2]

    def _s_ext_ctrls(self, group):
        self.controls[group.controls[0].id][2] = group.controls[0].value

    def _reqbufs(self, request):
        request.count = min(request.count, self._buffers)

    def _querybuf(self, buffer):
        if buffer.index >= self._buffers:
            fail(errno.EINVAL)
        buffer.length, buffer.m.offset = BUFFER_BYTES, buffer.index * BUFFER_BYTES

    def _qbuf(self, buffer):
        with self.path.open("rb+") as memory:  # whoever still looks at the buffer now sees something else
            memory.seek(buffer.index * BUFFER_BYTES)
            memory.write(bytes(BUFFER_BYTES))
        self._free.append(buffer.index)

    def _dqbuf(self, buffer):
        if not self._done:
            fail(errno.EAGAIN)
        buffer.index, buffer.bytesused, buffer.sequence, stamp_ns, flags = self._done.popleft()
        buffer.flags = flags | raw.BufferFlag.TIMESTAMP_MONOTONIC
        buffer.timestamp.set_ns(stamp_ns)

    def _streamon(self, _):
        self.streaming = True
        self.on_stream()

    def _streamoff(self, _):
        self.streaming = False

"""Draws a target at each line `x y` of standard input, and answers with a line. Escape closes the window."""

import sys
import threading

from PySide6.QtCore import QPoint, QPointF, Qt, Signal
from PySide6.QtGui import QColor, QGuiApplication, QKeyEvent, QPainter, QPaintEvent, QRasterWindow

_DISCS = ((0.02, Qt.GlobalColor.black), (0.004, Qt.GlobalColor.white))  # radii, in heights of the screen


class Window(QRasterWindow):
    moved = Signal(float, float)
    ended = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._target = (0.5, 0.5)
        self._asked = False
        self.setCursor(Qt.CursorShape.BlankCursor)
        self.moved.connect(self._move)
        self.ended.connect(self.close)

    def listen(self) -> None:
        for line in sys.stdin:
            self.moved.emit(*map(float, line.split()))
        self.ended.emit()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.fillRect(0, 0, self.width(), self.height(), QColor(128, 128, 128))
            painter.setPen(Qt.PenStyle.NoPen)
            centre = QPointF(self._target[0] * self.width(), self._target[1] * self.height())
            for share, colour in _DISCS:
                painter.setBrush(colour)
                painter.drawEllipse(centre, share * self.height(), share * self.height())
        if self._asked:
            self._asked = False
            print(flush=True)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.close()

    def _move(self, x: float, y: float) -> None:
        self._target, self._asked = (x, y), True
        self.update()


def main() -> None:
    application = QGuiApplication([])
    screen = application.screenAt(QPoint(int(sys.argv[1]), int(sys.argv[2]))) or application.primaryScreen()
    window = Window()
    window.setScreen(screen)
    window.setGeometry(screen.geometry())
    window.showFullScreen()
    threading.Thread(target=window.listen, daemon=True).start()
    application.exec()


if __name__ == "__main__":
    main()

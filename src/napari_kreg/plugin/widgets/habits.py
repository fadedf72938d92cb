"""What users expect of a docked form: tabs, Enter and Esc, and a wheel that only scrolls."""

from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QDockWidget,
    QMainWindow,
    QOpenGLWidget,
    QSlider,
    QTabBar,
    QWidget,
)


class InputFilter(QObject):
    """An event filter for a panel and its fields."""

    def __init__(self, panel: Any, area: Any, run: Any, cancel: Any) -> None:
        super().__init__(panel)
        self._panel, self._area = panel, area
        self._keys = {Qt.Key.Key_Return: run, Qt.Key.Key_Enter: run, Qt.Key.Key_Escape: cancel}
        panel.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        panel.installEventFilter(self)

    def watch_fields(self) -> None:
        for kind in (QComboBox, QAbstractSpinBox, QSlider):
            for field in self._area.findChildren(kind):
                field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                field.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and watched is not self._panel:
            QApplication.sendEvent(self._area.verticalScrollBar(), event)
            event.accept()
            return True
        # A key reaches the panel only if the field with the focus has no use for it.
        if event.type() == QEvent.Type.KeyPress and watched is self._panel:
            button = self._keys.get(event.key())
            if button is not None and button.isEnabled() and not event.isAutoRepeat():
                button.click()
                return True
        return False


def make_canvas_current(panel: QWidget) -> None:
    """Call this before a layer is removed.

    napari then sends OpenGL commands to whichever context is current. If that is not the
    canvas's, a later draw crashes the process.
    """
    dock = panel.parentWidget()
    window = None if dock is None else dock.parentWidget()
    canvas = None if window is None else window.findChild(QOpenGLWidget)
    if canvas is not None:
        canvas.makeCurrent()


def join_tabs(panel: QWidget) -> None:
    """Make the panel a tab beside the plugin's others, which napari would squeeze into a column."""
    dock = panel.parentWidget()
    window = None if dock is None else dock.parentWidget()
    if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
        return
    # napari adds the plugin's name to each title, and then has room for two letters of it.
    dock.setWindowTitle(dock.windowTitle().partition(" (")[0])
    for other in window.findChildren(QDockWidget):
        is_ours = other is not dock and other.findChild(InputFilter) is not None
        is_docked = not other.isFloating() and not other.isHidden()
        if is_ours and is_docked and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
            if dock not in window.tabifiedDockWidgets(other):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
            break
    for tabs in window.findChildren(QTabBar):
        if dock.windowTitle() in map(tabs.tabText, range(tabs.count())):
            tabs.setElideMode(Qt.TextElideMode.ElideNone)
            tabs.setUsesScrollButtons(True)

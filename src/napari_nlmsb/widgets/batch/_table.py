"""The table of a batch. It draws only the rows in sight, so ten thousand cost no more than ten."""

from collections.abc import Sequence
from html import escape
from typing import Any

from qtpy.QtCore import QAbstractTableModel, QSortFilterProxyModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_nlmsb.batch._jobs import JobOutcome
from napari_nlmsb.batch._report import describe_image, size_of
from napari_nlmsb.widgets.batch._run import in_dock_words

_COLUMNS = {"File": 130, "Status": 66, "Axes": 50, "Size": 120, "Notes": 320}  # With their widths.
_HEIGHT = 190  # Of the table, in pixels.
_ROW = 22  # The height of a row.


def _remarks(outcome: JobOutcome) -> str:
    return in_dock_words(" ".join(filter(None, [outcome.message, *outcome.notes])))


def _cells(outcome: JobOutcome) -> list[str]:
    image, is_doubtful = outcome.image, outcome.status == "failed" or bool(outcome.notes)
    return [
        outcome.path.name + (f" ({image.suffix})" if image and image.suffix else ""),
        f"⚠ {outcome.status}" if is_doubtful else outcome.status,
        image.stored.metadata.axes if image else "",
        size_of(image) if image else "",
        _remarks(outcome),
    ]


def details(outcome: JobOutcome) -> str:
    """Say all that is known of a row."""
    read = f"Read with {describe_image(outcome.image)}." if outcome.image else ""
    output = f"Result: {outcome.output}" if outcome.output and outcome.status != "failed" else ""
    verdict = "" if outcome.verdict is None else str(outcome.verdict)
    return "\n".join(filter(None, [outcome.title, read, _remarks(outcome), verdict, output]))


class _Rows(QAbstractTableModel):
    rows: Sequence[JobOutcome] = ()

    def rowCount(self, parent: Any = None) -> int:  # noqa: N802
        return len(self.rows)

    def columnCount(self, parent: Any = None) -> int:  # noqa: N802
        return len(_COLUMNS)

    def headerData(self, section: int, orientation: Any, role: Any = None) -> Any:  # noqa: N802
        is_asked = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return list(_COLUMNS)[section] if is_asked else None

    def data(self, index: Any, role: Any = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.ToolTipRole:  # Qt reads a tooltip as markup.
            return f"<qt>{escape(details(self.rows[index.row()]))}</qt>".replace("\n", "<br>")
        is_asked = role == Qt.ItemDataRole.DisplayRole
        return _cells(self.rows[index.row()])[index.column()] if is_asked else None


class BatchTable(QTableView):
    """A row for each image, and for each thing that was left out."""

    def __init__(self) -> None:
        super().__init__()
        self._rows = _Rows(self)
        self._sorted = QSortFilterProxyModel(self)
        self._sorted.setSourceModel(self._rows)
        self.setModel(self._sorted)
        self.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)  # As given.
        self.setSortingEnabled(True)
        self.setFixedHeight(_HEIGHT)
        self.setWordWrap(False)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(_ROW)
        for column, width in enumerate(_COLUMNS.values()):
            self.setColumnWidth(column, width)

    def show_rows(self, rows: Sequence[JobOutcome]) -> None:
        """Show a list, or what has changed in the one that is shown."""
        if rows is not self._rows.rows:
            self._rows.beginResetModel()
            self._rows.rows = rows
            self._rows.endResetModel()
        self.viewport().update()

    def select(self, index: int) -> None:
        """Select one of the rows that were given, wherever sorting has put it."""
        self.selectRow(self._sorted.mapFromSource(self._rows.index(index, 0)).row())

    def chosen(self) -> JobOutcome | None:
        """Give the selected row."""
        selected = self.selectionModel().selectedRows()
        return self._rows.rows[self._sorted.mapToSource(selected[0]).row()] if selected else None

"""The Spectrum Viewer's three plots."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.polynomial import Chebyshev
from qtpy.QtCore import Qt, Signal

from napari_nlmsb.analysis._spectrum import CUTOFFS, Spectrum
from napari_nlmsb.files._atomic import atomic_output
from napari_nlmsb.files._overwrite import PLOT, PLOT_KEY, PLOT_VALUE
from napari_nlmsb.filters._nlm import response_of, series_of
from napari_nlmsb.spectral._eigen import BINS
from napari_nlmsb.support._types import Array
from napari_nlmsb.widgets.common._plotting import BLUE, GREEN, ORANGE, PINK, RED, DockPlots

GRID = np.linspace(0, 1, 401)
EDGES = np.linspace(0, 1, BINS + 1)

_NOISY, _CLEAN, _FILTER, _SERIES, _CUTOFF = BLUE, GREEN, ORANGE, PINK, RED
_DECADES = 4  # Limit: the range of the density's logarithmic scale.
_HEIGHTS = (190, 130, 130)
_HEIGHT = sum(_HEIGHTS) + 50  # With the legend.


@dataclass(frozen=True)
class Curves:
    """A response, as it is and as its series makes it."""

    response: Array
    series: Array
    filtered: Array

    @classmethod
    def of(cls, settings: dict[str, Any], eigenvalues: Array) -> "Curves":
        """Evaluate the response that the settings name."""
        response = response_of(settings)
        series = Chebyshev(series_of(settings), domain=[0, 1])
        return cls(response(GRID), series(GRID), response(eigenvalues))

    def error(self) -> float:
        """Give the series' largest error."""
        return float(np.abs(self.series - self.response).max())


def _heights(density: Array) -> Array:
    """Map fractions of the eigenvalues, from 0.01% to 100%, logarithmically to 0 to 1."""
    return np.asarray(np.clip(1 + np.log10(np.maximum(density, 1e-30)) / _DECADES, 0, 1))


class SpectrumPlot(DockPlots):
    """Response over density, PSNR against cutoff, and the leading eigenvalues."""

    dragged = Signal(float)

    def __init__(self) -> None:
        super().__init__(_HEIGHT)
        filter_plot, psnr_plot, leading_plot = map(self._add_plot, _HEIGHTS)
        for plot in self._plots:
            plot.showAxis("right")
            plot.getAxis("right").setWidth(60)
            plot.getAxis("right").setTicks([[]])
        filter_plot.setRange(xRange=(0, 1), yRange=(-0.04, 1.04), padding=0.01)
        filter_plot.getAxis("left").setTicks([[(0, "0"), (0.5, "0.5"), (1, "1")]])
        filter_plot.getAxis("right").setTicks([[(0, "0.01%"), (0.5, "1%"), (1, "100%")]])
        psnr_plot.setXRange(0, 1, padding=0.01)
        for plot in (filter_plot, psnr_plot):
            plot.getAxis("bottom").setTicks([[(x / 5, f"{x / 5:g}") for x in range(6)]])
        filter_plot.legend = self._legend

        steps = {"stepMode": "center"}
        self._density = filter_plot.plot(
            name="noisy spectrum", pen=_NOISY, fillLevel=0, brush=_NOISY + "50", **steps
        )
        self._clean_density = filter_plot.plot(pen=pg.mkPen(_CLEAN, width=2), **steps)
        self._response = filter_plot.plot(name="response", pen=pg.mkPen(_FILTER, width=2))
        self._series = filter_plot.plot(
            name="Chebyshev series", pen=pg.mkPen(_SERIES, width=2, style=Qt.PenStyle.DotLine)
        )
        self._psnr = psnr_plot.plot(pen=pg.mkPen(_FILTER, width=2))
        self._best = psnr_plot.plot(
            pen=None, symbol="o", symbolSize=7, symbolBrush=_FILTER, symbolPen=None
        )
        self._leading, self._clean_leading, self._filtered = (
            leading_plot.plot(
                pen=None, symbol=symbol, symbolSize=size, symbolBrush=colour, symbolPen=None
            )
            for colour, symbol, size in ((_NOISY, "o", 8), (_CLEAN, "s", 5), (_FILTER, "x", 7))
        )
        self.lines = [self._add_line(plot) for plot in (filter_plot, psnr_plot)]
        self._psnr_label = "PSNR (dB)"

    def _add_line(self, plot: Any) -> Any:
        pens = {"pen": pg.mkPen(_CUTOFF, width=2), "hoverPen": pg.mkPen(_CUTOFF, width=5)}
        line = pg.InfiniteLine(movable=True, bounds=(0, float(CUTOFFS[-1])), **pens)
        line.setCursor(Qt.CursorShape.SizeHorCursor)
        line.sigDragged.connect(self._on_drag)
        plot.addItem(line, ignoreBounds=True)
        return line

    def _on_drag(self, line: Any) -> None:
        self.dragged.emit(round(line.value(), 3))

    def set_theme(self, name: str) -> None:
        """Take the colours of a napari theme."""
        self._theme = name
        self._paint(
            name,
            {"bottom": "Eigenvalue", "left": "Response", "right": "Share of eigenvalues"},
            {"bottom": "Cutoff", "left": self._psnr_label},
            {"bottom": "Leading eigenvalues, ✕ once filtered"},
        )

    def show_spectrum(self, spectrum: Spectrum) -> None:
        """Show what does not depend on the response."""
        self._density.setData(EDGES, _heights(spectrum.density))
        self._ranks = np.arange(1, len(spectrum.eigenvalues) + 1)
        self._leading.setData(self._ranks, spectrum.eigenvalues)
        self._legend.removeItem(self._clean_density)
        for item in (self._clean_density, self._clean_leading):
            item.setVisible(not spectrum.is_estimate)
        if spectrum.reference_density is not None:
            self._clean_density.setData(EDGES, _heights(spectrum.reference_density))
            self._clean_leading.setData(self._ranks, spectrum.reference_eigenvalues)
            self._legend.addItem(self._clean_density, "clean spectrum")
        self._psnr_label = "PSNR estimate" if spectrum.is_estimate else "PSNR (dB)"
        self.set_theme(self._theme)

    def show_response(self, curves: Curves, cutoff: float) -> None:
        """Show a response and its cutoff."""
        self._response.setData(GRID, curves.response)
        self._series.setData(GRID, curves.series)
        self._filtered.setData(self._ranks, curves.filtered)
        for line in self.lines:
            line.setValue(cutoff)

    def show_psnr(self, values: Array) -> None:
        """Show PSNR at each of `CUTOFFS`, and mark the best."""
        self._psnr.setData(CUTOFFS, values)
        self._best.setData([CUTOFFS[values.argmax()]], [values.max()])

    def save(self, path: Path) -> None:
        """Save the plots as a PNG picture."""
        picture = self.grab().toImage()
        picture.setText(PLOT_KEY, PLOT_VALUE)
        with atomic_output(path, PLOT, overwrite=True) as partial:
            if not picture.save(str(partial), "PNG"):
                raise OSError(f"{path.name} could not be written. Check the space on the disk.")

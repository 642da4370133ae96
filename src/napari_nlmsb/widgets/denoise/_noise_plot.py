"""Measured variance against intensity, with the fit.

It is apart from `_noise_details.py` so that pyqtgraph, which is slow to import, is loaded only when
the user opens that section.
"""

import numpy as np
import pyqtgraph as pg

from napari_nlmsb.noise._model import NoiseModel, findings_of
from napari_nlmsb.widgets.common._plotting import BLUE, ORANGE, DockPlots

_HEIGHT = 210


class NoisePlot(DockPlots):
    """The curve of one model."""

    def __init__(self) -> None:
        super().__init__(_HEIGHT)
        plot = self._add_plot(_HEIGHT - 30)
        plot.legend = self._legend
        self.points = plot.plot(
            name="measured", pen=None, symbol="o", symbolSize=7, symbolBrush=BLUE, symbolPen=None
        )
        self.fit = plot.plot(name="fit", pen=pg.mkPen(ORANGE, width=2))

    def set_theme(self, name: str) -> None:
        """Take the colours of a napari theme."""
        self._paint(name, {"bottom": "Intensity", "left": "Variance of the noise"})

    def show_model(self, model: NoiseModel) -> None:
        """Show a model that has measured points."""
        intensities, variances = np.transpose(findings_of(model).points)
        grid = np.linspace(intensities[0], intensities[-1], 200)
        fit = model.variance(grid)
        self.points.setData(intensities, variances)
        self.fit.setData(grid, fit)
        self._plots[0].setYRange(0, max(variances.max(), fit.max()))

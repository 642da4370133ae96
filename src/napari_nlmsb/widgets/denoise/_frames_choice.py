"""The choice to denoise each frame of a movie with its neighbours: the `along_time` setting."""

from typing import Any

from napari.layers import Image

from napari_nlmsb.analysis._axis_inference import suits_movies
from napari_nlmsb.filters._resolve import check_settings
from napari_nlmsb.filters._settings import SETTINGS
from napari_nlmsb.filters._table import METHODS
from napari_nlmsb.layers._axes import read_axes
from napari_nlmsb.layers._records import shape_of
from napari_nlmsb.widgets.denoise._method_choice import MethodChoice
from napari_nlmsb.widgets.denoise._settings_panel import SettingsPanel, control_for


def is_movie(viewer: Any, layer: Image | None) -> bool:
    """Tell whether a layer has a time axis with more than one frame."""
    if layer is None:
        return False
    axes = read_axes(viewer, layer).axes
    return "T" in axes and shape_of(layer)[axes.index("T")] > 1


class FramesChoice:
    """A tick box whose state is remembered for each method.

    Until the user or a recipe sets it, it is ticked for the methods that suit movies.
    """

    def __init__(self, method: MethodChoice, settings: SettingsPanel) -> None:
        self._method = method
        self._settings = settings
        #: By method, the state that the user or a recipe has set.
        self.explicit: dict[str, bool] = {}
        self.box = control_for(SETTINGS["along_time"])
        self.box.changed.connect(self._remember)

    def is_ticked(self) -> bool:
        """Tell whether the shown method is to use neighbouring frames, if it is given a movie."""
        return self.explicit.get(self._method.name, self._suits_movies(self._method.name))

    def applies_to(self, method: str) -> bool:
        """Tell the same of any method, such as one that is compared with the shown method.

        A tick for a method that suits movies does not pass to methods that do not.
        """
        passes = self._suits_movies(method) or not self._suits_movies(self._method.name)
        return self.is_ticked() and passes

    def carry(self, source: str, target: str) -> None:
        """Give one method the state that was set for another."""
        if source in self.explicit:
            self.explicit[target] = self.explicit[source]

    def show(self, for_movie: bool) -> None:
        """Show the state for the shown method, or hide the box if the layer is no movie."""
        self.box.visible = for_movie
        with self.box.changed.blocked():
            self.box.value = for_movie and self.is_ticked()

    def _suits_movies(self, method: str) -> bool:
        chosen = check_settings(METHODS[method], self._settings.chosen(method))
        return suits_movies(method, chosen.get("operator"))

    def _remember(self, is_ticked: bool) -> None:
        self.explicit[self._method.name] = is_ticked

"""The calibration of a TIFF series, from OME, ImageJ, LSM, STK or plain tags."""

from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_nlmsb.files._calibration import Calibration

_TAG_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "µm"}


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _from_ome(tiff: Any, index: int, axes: str) -> Calibration:
    # Not tifffile's own dictionary, which would turn a channel named "01" into 1.
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
    pixels = images[min(index, len(images) - 1)]
    keys = {**{letter: f"PhysicalSize{letter}" for letter in "ZYX"}, "T": "TimeIncrement"}
    known = {letter: key for letter, key in keys.items() if key in pixels.attrib}
    names = [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]
    return Calibration(
        axes,
        {letter: float(pixels.attrib[key]) for letter, key in known.items()},
        {k: pixels.get(f"{key}Unit", "s" if k == "T" else "µm") for k, key in known.items()},
        tuple(names) if any(names) else (),
    )


def _from_lsm(info: dict[str, Any], axes: str) -> Calibration:
    steps = {letter: float(info.get(f"VoxelSize{letter}", 0)) * 1e6 for letter in "ZYX"}
    steps = {k: v for k, v in {**steps, "T": float(info.get("TimeIntervall", 0))}.items() if v > 0}
    names = tuple(map(str, info.get("ChannelColors", {}).get("ColorNames", ())))
    return Calibration(axes, steps, {k: "s" if k == "T" else "µm" for k in steps}, names)


def _from_stk(info: dict[str, Any], axes: str) -> Calibration:
    steps = {letter: float(info.get(f"{letter}Calibration", 0)) for letter in "YX"}
    steps["Z"] = abs(float(next(iter(info.get("ZDistance", ())), 0)))
    steps = {letter: step for letter, step in steps.items() if step > 0}
    unit = info.get("CalibrationUnits")
    return Calibration(axes, steps, dict.fromkeys(steps, str(unit)) if unit else {})


def _plane_steps(page: Any) -> dict[str, float]:
    ratios = {letter: page.tags.valueof(f"{letter}Resolution") for letter in "YX"}
    return {letter: ratio[1] / ratio[0] for letter, ratio in ratios.items() if ratio and all(ratio)}


def _from_imagej(info: dict[str, Any], page: Any, axes: str) -> Calibration:
    steps, units = _plane_steps(page), {}
    if "unit" in info:  # ImageJ leaves out a spacing of 1.
        steps |= {"Z": 1.0} if "Z" in axes else {}
        units = {letter: str(info.get(f"{letter.lower()}unit", info["unit"])) for letter in "ZYX"}
    elif set(steps.values()) == {1}:
        steps = {}
    if info.get("spacing"):
        steps["Z"] = abs(float(info["spacing"]))
    if info.get("finterval"):
        steps["T"], units["T"] = float(info["finterval"]), str(info.get("tunit", "s"))
    # Labels belong to planes. They name the channels if they repeat with them.
    labels, count = [str(label) for label in _as_list(info.get("Labels"))], info.get("channels", 1)
    repeating = count > 1 and labels == labels[:count] * (len(labels) // count)
    names = labels[:count] if repeating else []
    return Calibration(axes, steps, units, tuple(names))


def series_calibration(tiff: Any, index: int) -> Calibration:
    """Describe one series of an open file."""
    series = tiff.series[index]
    axes, page = series.axes, series.keyframe
    if series.kind == "ome":
        return _from_ome(tiff, index, axes)
    if series.kind == "lsm":
        return _from_lsm(tiff.lsm_metadata, axes)
    if series.kind == "stk":
        return _from_stk(tiff.stk_metadata, axes)
    if tiff.is_imagej:
        return _from_imagej(tiff.imagej_metadata, page, axes)
    unit = _TAG_UNITS.get(page.tags.valueof("ResolutionUnit", 2))
    steps = _plane_steps(page) if unit else {}
    return Calibration(axes, steps, dict.fromkeys(steps, unit or ""))


def calibration_of(path: str, shape: tuple[int, ...]) -> Calibration | None:
    """Describe the series of a TIFF file that has `shape`. None if there is no such thing."""
    try:
        with tifffile.TiffFile(path) as tiff:
            shapes = [series.shape for series in tiff.series]
            return series_calibration(tiff, shapes.index(shape))
    except Exception:  # Metadata is a hint: a moved, foreign or broken file just gives none.
        return None

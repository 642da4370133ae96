"""The README's table, which repeats some figures of the manual's tables."""

from benchmarks.report import Report, published

_HEADER = ["", "The best blur", "bm3d", "**Fast**", "**Best**"]


def _rows(name: str) -> list[dict[str, str]]:
    header, *rows = published(name)
    return [dict(zip(header, row, strict=True)) for row in rows]


def headline() -> list[list[str]]:
    """Give the header and the rows, from what the manual now says."""

    def gains(*figures: float | str | None) -> list[str]:
        return ["" if figure is None else f"{float(figure):.1f} dB" for figure in figures]

    fmd = {row["Method"]: float(row["FMD"]) for row in _rows("peers")}
    names = "Gaussian blur, best width", "bm3d, tuned", "`nlm-sb`", "`sb-wiener`"
    rows = [["Real single frames", *gains(*(fmd[name] - fmd["noisy"] for name in names))]]
    live = _rows("live")
    for fast, best in zip(live[::2], live[1::2], strict=True):
        title = f"Real living cells, dimmed to a peak of {fast['Peak photons']} photons per pixel"
        rows.append(
            [title, *gains(fast["Best blur"], None, fast["As a movie"], best["As a movie"])]
        )
    tirf = _rows("tirf")[0]
    figures = gains(tirf["Best blur"], None, tirf["`nlm-sb`"], tirf["`sb-wiener`"])
    rows.append(["A real movie of a still sample", *figures])
    (times,) = (row for row in _rows("times") if row["Seconds"] == "Confocal frame, 512 x 512")
    seconds = [f"{times[name]} s" for name in ("Blur", "bm3d, bm4d", "`nlm-sb`", "`sb-wiener`")]
    return [_HEADER, *rows, ["Time for 512 x 512 pixels, on two cores", *seconds]]


def write_headline() -> None:
    """Bring the README up to date."""
    header, *rows = headline()
    Report(write_docs=True).table("headline", header, rows)

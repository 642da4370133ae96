"""Draw the two pictures of the manual's page on the method."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from napari_nlmsb import add_noise, apply_filter, nlm_operator, psnr, slanted_butterworth

FOLDER = Path(__file__).parents[1] / "docs" / "images"
_ORANGE, _BLUE = "#d55e00", "#0072b2"
_STEPS = (
    ("Measure the noise", "once, on a sample of the raw image"),
    ("Prepare", "set bad pixels, stripes and patterns aside; even out the noise"),
    (
        "NLM with the SB response",
        "at quarter and half size, and at full size where there is detail",
    ),
    ("Wiener stage", "Best only: guided by that result"),
    ("Reweight the bands", "damp weak detail, and lift what the residual repeats"),
    ("Give back", "patterns, and the light of faint objects"),
    ("Use other frames", "movies only: neighbours and a low-rank model"),
)


def steps() -> Figure:
    """Draw a run from top to bottom, with the paper's own step marked."""
    figure = Figure((8, 5.2))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(len(_STEPS) + 1.5, -0.5))
    axes.set_axis_off()
    rows = (("Raw image", ""), *_STEPS, ("Result, in the raw image's units", ""))
    for k, (title, remark) in enumerate(rows):
        colour = _ORANGE if "NLM" in title else _BLUE
        style = "--" if "only" in remark else "-"
        box = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": colour, "ls": style, "lw": 1.5}
        axes.text(0.19, k, title, ha="center", va="center", size=11, bbox=box if remark else None)
        axes.text(0.37, k, remark, va="center", size=11, color="0.25")
        if k:
            axes.annotate("", (0.19, k - 0.28), (0.19, k - 0.72), arrowprops={"arrowstyle": "->"})
    return figure


def response() -> Figure:
    """Show the default response on the exact spectrum of a small generated image."""
    y, x = np.mgrid[:48, :48]
    truth = 1.0 * (np.hypot(y - 17, x - 18) < 11) + 0.8 * (abs(y + x / 2 - 52) < 2.5)
    noisy = add_noise(truth, sigma=0.2, seed=0)
    operator = nlm_operator(noisy, patch_size=3, h=0.6, search_radius=4)
    eigenvalues = np.sort(np.linalg.eigvals(operator @ np.eye(noisy.size)).real)[::-1].clip(0, 1)
    function, grid = slanted_butterworth(0.45, 4), np.linspace(0, 1, 200)

    figure = Figure((9, 6.4), layout="constrained")
    top, bottom = figure.subfigures(2)
    left, right = top.subplots(1, 2)
    for axes, along, values in ((left, grid, grid), (right, range(noisy.size), eigenvalues)):
        axes.plot(along, values, color=_BLUE, label="NLM")
        axes.plot(along, function(values), color=_ORANGE, label="NLM with the SB response")
    left.axvline(0.45, color="0.6", linestyle=":", label="Cutoff")
    left.set(xlabel="Eigenvalue x", ylabel="f(x)", title="The response")
    left.legend()
    right.set(xlabel="Eigenvectors, from structure to noise", ylabel="Share that passes")
    right.set(title="The spectrum of the image below")
    images = {
        "Generated, noisy": noisy,
        "NLM": operator @ noisy.ravel(),
        "NLM with the SB response": apply_filter(operator, function, noisy.ravel()),
    }
    for axes, (name, values) in zip(bottom.subplots(1, 3), images.items(), strict=True):
        image = values.reshape(truth.shape)
        axes.imshow(image, "gray", vmin=-0.3, vmax=1.3)
        axes.set(xticks=(), yticks=(), title=name)
        axes.set_xlabel(f"PSNR {psnr(truth, image):.1f} dB")
    return figure


if __name__ == "__main__":
    for draw in (steps, response):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=100)

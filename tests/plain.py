"""Slow, plain versions of the mathematics. They share no code with the package."""

import numpy as np


def patches(image, size):
    padded = np.pad(np.asarray(image, float), size // 2, mode="symmetric")
    return np.array(
        [padded[tuple(slice(k, k + size) for k in at)].ravel() for at in np.ndindex(image.shape)]
    )


def squared_distances(rows):
    return np.array([((rows - row) ** 2).sum(axis=1) for row in rows])


def weights(image, size, h, radius=None):
    w = np.exp(-squared_distances(patches(image, size)) / (2 * h**2))
    if radius is not None:
        places = np.array(list(np.ndindex(image.shape)))
        shifts = np.abs(places[:, None] - places[None])
        w *= np.clip(1 - shifts / (radius + 1), 0, None).prod(axis=2)
    return w


def operator(w):
    return w / w.sum(axis=1, keepdims=True)


def eigenvalues(w):
    root = np.sqrt(w.sum(axis=1))
    return np.linalg.eigvalsh(w / np.outer(root, root))[::-1]


def function_of(w, gains):
    """f(A), where `gains` maps all eigenvalues, in rising order, to their factors."""
    root = np.sqrt(w.sum(axis=1))
    values, vectors = np.linalg.eigh(w / np.outer(root, root))
    return (vectors * gains(values)) @ vectors.T * root / root[:, None]


def slanted(cutoff, order):
    return lambda x: x / np.sqrt(1 + ((1 - x) / (1 - cutoff)) ** (2 * order))


def filtered(image, size, h, gains, radius=None):
    return (function_of(weights(image, size, h, radius), gains) @ image.ravel()).reshape(
        image.shape
    )


def along_axes(matrices, image):
    """Apply a matrix to each of an image's last axes."""
    for axis, matrix in enumerate(matrices, image.ndim - len(matrices)):
        image = np.moveaxis(np.tensordot(matrix, image, (1, axis)), 0, axis)
    return image


def resampling(source, target, is_map):
    """The matrix that halves or doubles an axis, as often as it takes. Borders are mirrored."""
    if source == target:
        return np.eye(source)
    short, long = sorted((source, target))
    if (middle := (long + 1) // 2) != short:
        return resampling(middle, target, is_map) @ resampling(source, middle, is_map)
    pixels, (spacing, cutoff) = np.eye(source), (2, 0.5) if target < source else (0.5, 0.8)
    if target < source and source % 2:
        pixels = np.vstack([pixels, pixels[-6:].mean(axis=0)])
    offsets = np.arange(-6, len(pixels) + 6) - ((np.arange(target)[:, None] + 0.5) * spacing - 0.5)
    lanczos = np.sinc(cutoff * offsets) * np.sinc(offsets / 6) * (np.abs(offsets) < 6)
    taps = (1 - np.abs(offsets)).clip(0) if is_map else lanczos
    return operator(taps) @ np.pad(pixels, ((6, 6), (0, 0)), "symmetric")


def resized(image, shape, is_map=False):
    lengths = zip(image.shape[-len(shape) :], shape, strict=True)
    return along_axes([resampling(*pair, is_map) for pair in lengths], image)

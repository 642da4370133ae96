"""Generated test images."""

import numpy as np
from scipy import ndimage


def scene(shape=(96, 96), seed=0):
    """Blobs with edges, on a smooth ground, from about 60 to 200."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5, mode="wrap")
    field /= field.std()
    return 100 + 12 * field + 60 * ndimage.gaussian_filter((field > 0.5).astype(float), 0.8)


def gaussian(shape, sigma=1.0, seed=1):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def noisy(shape=(96, 96), sigma=10.0, seed=0):
    return scene(shape, seed) + gaussian(shape, sigma, seed + 1)


def smeared(shape, blur, sigma=10.0, seed=1):
    noise = ndimage.gaussian_filter(gaussian(shape, seed=seed), blur)
    return noise * sigma / noise.std()


def rms(a, b=0.0):
    return float(np.sqrt(np.mean((np.asarray(a, float) - b) ** 2)))


class Endless:
    """An array of any size, made of one noisy tile, that counts the pixels read from it."""

    dtype = np.dtype("f4")

    def __init__(self, shape):
        self.shape, self.ndim, self.reads = shape, len(shape), []
        self.tile = noisy((256, 256)).astype("f4")

    def __getitem__(self, index):
        places = [np.arange(n)[k] for n, k in zip(self.shape, index, strict=True)]
        shape = [len(place) for place in places if np.ndim(place)]
        self.reads.append(int(np.prod(shape)))
        return np.broadcast_to(self.tile[np.ix_(places[-2] % 256, places[-1] % 256)], shape)

    def in_chunks(self, chunks):
        import dask.array as da

        def read(block_id):
            return self[
                tuple(slice(k * n, (k + 1) * n) for k, n in zip(block_id, chunks, strict=True))
            ]

        grid = da.core.normalize_chunks(chunks, self.shape)
        return da.map_blocks(
            read, chunks=grid, meta=np.empty((0,) * self.ndim, "f4"), name=f"endless-{id(self)}"
        )


def soft_frame(shape, seed=0):
    """Give the photons and the counts of a dim, smooth scene, whose top octave is only noise."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 5, mode="wrap")
    photons = 20 * np.exp(0.5 * field / field.std())
    return photons, rng.poisson(photons)

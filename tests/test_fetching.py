"""The benchmarks' images, from a server on loopback."""

import csv
import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import imageio.v3 as iio
import numpy as np
import pytest

from benchmarks.fetching import LISTS, fetch
from benchmarks.images import needed

PICTURE = np.random.default_rng(0).integers(0, 256, (520, 530, 3), "u1")
CROP = PICTURE[4:516, 9:521, 1]


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Give a function that fetches, the served folder, and the paths that were asked for."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "host/owner/name/abc").mkdir(parents=True)
    (folder / "a b.tif").write_bytes(b"pixels")
    iio.imwrite(folder / "c.png", PICTURE)
    digests = [hashlib.sha256(content).hexdigest() for content in (b"pixels", CROP.tobytes())]
    (tmp_path / "pairs.csv").write_text("set\n")
    (tmp_path / "sources.csv").write_text(
        "file,repository,commit,path,colour,sha256\n"
        f"one/a.tif,owner/name,abc,a b.tif,,{digests[0]}\n"
        f"two/c.png,owner/name,abc,c.png,1,{digests[1]}\n"
    )
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    handler = partial(Handler, directory=tmp_path / "host")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        host = f"http://127.0.0.1:{server.server_port}"
        yield partial(fetch, tmp_path / "cache", host, tmp_path), folder, asked
        server.shutdown()


def test_images_are_fetched_once_and_again_if_they_change(served):
    get, _, asked = served
    cache = get()
    np.testing.assert_array_equal(iio.imread(cache / "two/c.png"), CROP)
    assert (get() / "pairs.csv").exists()
    assert len(asked) == 2
    (cache / "one/a.tif").write_bytes(b"spoilt")
    assert (get() / "one/a.tif").read_bytes() == b"pixels"


@pytest.mark.parametrize(("name", "kept"), [("a b.tif", "one/a.tif"), ("c.png", "two/c.png")])
def test_another_image_at_the_address_is_refused(served, tmp_path, name, kept):
    get, folder, _ = served
    iio.imwrite(folder / name, PICTURE[::-1], extension=".png")
    with pytest.raises(ValueError, match=r"hash|checksum"):
        get()
    assert not (tmp_path / "cache" / kept).exists()


def test_every_scored_image_has_a_source():
    sources, pairs = (
        list(csv.DictReader((LISTS / name).read_text().splitlines()))
        for name in ("sources.csv", "pairs.csv")
    )
    assert {row[k] for row in pairs for k in ("noisy", "truth")} <= {row["file"] for row in sources}


def test_what_has_no_source_is_skipped_with_a_word(tmp_path, capsys):
    assert needed(tmp_path, "this")
    assert not needed(tmp_path / "classic", "the paper's tables")
    assert "Skipped the paper's tables" in capsys.readouterr().out

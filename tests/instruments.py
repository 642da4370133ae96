"""Stand-ins for what instruments write and no library here can.

Each lays out only what the format's reader needs, and the real reader reads it. The exception is
ND2, whose stand-in takes the place of the reader itself.
"""

import json
import struct
import uuid
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace as Fields

import imagecodecs
import numpy as np
import tifffile

OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {}>{}</OME>'


def uuid_of(name):
    return uuid.uuid5(uuid.NAMESPACE_URL, name).urn


def ome_image(files, shape, pixels="", inner=""):
    """Describe planes along T, one in each file. `shape` is T, Y, X."""
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">{uuid_of(name)}</UUID></TiffData>'
        for t, name in enumerate(files)
    )
    sizes = 'SizeT="{}" SizeY="{}" SizeX="{}" SizeZ="1" SizeC="1"'.format(*shape)
    return (
        f'<Image ID="Image:{files[0]}"><Pixels ID="Pixels:{files[0]}" DimensionOrder="XYZCT" '
        f'Type="uint16" {sizes} {pixels}><Channel ID="Channel:{files[0]}"/>{planes}{inner}'
        "</Pixels></Image>"
    )


def write_ome_set(movies, master, everywhere=False):
    """Stand in for Bruker's two-photon sets: a file for each plane, and the XML in `master`."""
    names = [[f"m{m}_{t:03}.ome.tif" for t in range(len(own))] for m, own in enumerate(movies)]
    images = "".join(
        ome_image(own, movie.shape, f'PhysicalSizeX="{m + 1}" PhysicalSizeY="{m + 1}"')
        for m, (own, movie) in enumerate(zip(names, movies, strict=True))
    )
    pointer = f'<BinaryOnly MetadataFile="{master}" UUID="{uuid_of(master)}"/>'
    if master.endswith(".ome"):
        Path(master).write_text(OME.format(f'UUID="{uuid_of(master)}"', images))
    for own, movie in zip(names, movies, strict=True):
        for name, plane in zip(own, movie, strict=True):
            body = images if everywhere or name == master else pointer
            xml = OME.format(f'UUID="{uuid_of(name)}"', body)
            tifffile.imwrite(name, plane, description=xml, metadata=None)


def write_mmstack(path, planes, xml=None, **summary):
    """Stand in for Micro-Manager. `planes` are uint16, and keyed by (position, T, Z, C)."""
    text = json.dumps({"MicroManagerVersion": "2.0", "Prefix": "run", **summary}).encode()
    content, index = bytearray(40) + text + bytes(len(text) % 2), []
    link = 4
    for (position, t, z, c), plane in planes.items():
        own = {"ElapsedTime-ms": 100 + 2000 * t + z, "XPositionUm": 50 * position - 7}
        notes = json.dumps({**own, "YPositionUm": 3, "PixelSizeUm": 5.23}).encode() + b"\0"
        words = ["ImageJ=1.51\nunit=um\n"] if xml is None else [xml, "ImageJ=1.51\nunit=um\n"]
        blobs = [plane.tobytes(), struct.pack("<II", 1912, 1), notes]
        blobs += [word.encode() + b"\0" for word in words] * (not index)
        places = []
        for blob in blobs:
            places.append(len(content))
            content += blob + bytes(len(blob) % 2)
        height, width = plane.shape
        tags = [
            *((256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 16), (262, 3, 1, 1)),
            *((270, 2, len(blob), at) for blob, at in zip(blobs[3:], places[3:], strict=True)),
            *((273, 4, 1, places[0]), (278, 4, 1, height), (279, 4, 1, plane.nbytes)),
            *((282, 5, 1, places[1]), (283, 5, 1, places[1]), (296, 3, 1, 3)),
            (51123, 2, len(notes), places[2]),
        ]
        index.append((c, z, t, position, len(content)))
        struct.pack_into("<I", content, link, len(content))
        content += struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *x) for x in tags)
        link = len(content)
        content += bytes(4)
    content[:4] = b"II*\0"
    struct.pack_into("<8I", content, 8, 54773648, len(content), 0, 0, 0, 0, 2355492, len(text))
    content += struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes()
    Path(path).write_bytes(content)


def _segment(name, body):
    body += bytes(-len(body) % 32)
    return struct.pack("<16sqq", name, len(body), len(body)) + body


def write_czi(path, blocks, xml, zstd=False):
    """Stand in for ZEN. A block is a uint16 plane, its start by axis, and how much it is shrunk."""
    content, entries = bytearray(544), []
    for plane, start, shrunk in blocks:
        sizes = {"X": plane.shape[1], "Y": plane.shape[0]}
        axes = [
            struct.pack("<4siifi", a.encode(), k, n * (shrunk if a in sizes else 1), 0, n)
            for a, k in ({"X": 0, "Y": 0} | start).items()
            for n in [sizes.get(a, 1)]
        ]
        fields = (b"DV", 1, len(content), 0, 6 * zstd, 2 * (shrunk > 1), len(axes))
        entries.append(struct.pack("<2siqiiB5xi", *fields) + b"".join(axes))
        data = plane.tobytes()
        if zstd:  # With the low bytes first.
            apart = np.frombuffer(data, "u1").reshape(-1, 2).T.tobytes()
            data = b"\x03\x01\x01" + imagecodecs.zstd_encode(apart)
        head = struct.pack("<iiq", 0, 0, len(data)) + entries[-1].ljust(240, b"\0")
        content += _segment(b"ZISRAWSUBBLOCK", head + data)
    directory = len(content)
    content += _segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    text = f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>".encode()
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, directory, len(content), 0, 0)
    content += _segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(text), 0) + text)
    content[:544] = _segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    Path(path).write_bytes(content)


def write_lif(path, image, axes, colours=("Green",), extra=""):
    """Stand in for LAS X. An axis is (Leica's number, origin, length, unit), or None for C."""
    dimensions, channel_step = "", 0
    for axis, n, stride in zip(axes, image.shape, image.strides, strict=True):
        if axis is None:
            channel_step = stride
        else:
            dimensions += (
                '<DimensionDescription DimID="{}" Origin="{}" Length="{}" Unit="{}" '.format(*axis)
                + f'NumberOfElements="{n}" BitInc="0" BytesInc="{stride}"/>'
            )
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{k * channel_step}"/>'
        for k, colour in enumerate(colours)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Data><Experiment/></Data><Children>'
        f'<Element Name="scan"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{extra}</Image></Data>"
        f'<Memory Size="{image.nbytes}" MemoryBlockID="M1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, image.nbytes, 0x2A, 2) + "M1".encode("utf-16-le")
    Path(path).write_bytes(head + block + image.tobytes())


def nd2_file(image, frames):
    """Stand in for `nd2.ND2File` on a TPCYX image, of which only some frames were taken."""
    positions = image.shape[1]
    volume = Fields(axesCalibration=(0.2, 0.3, 1.0), axesCalibrated=(True, True, False))
    channels = [
        Fields(name=name, color=Fields(r=r, g=g, b=0), excitationLambdaNm=None, emissionLambdaNm=nm)
        for name, r, g, nm in (("GFP", 0, 255, 525.0), ("RFP", 255, 0, 610.0))
    ]

    def frame_metadata(k):
        stage = Fields(stagePositionUm=Fields(x=100.0 * (k % positions), y=-5.0, z=2.0))
        time = Fields(relativeTimeMs=3000.0 * (k // positions) + 10 * (k % positions))
        return Fields(channels=[Fields(position=stage, time=time)])

    return nullcontext(
        Fields(
            sizes=dict(zip("TPCYX", image.shape, strict=True)),
            dtype=image.dtype,
            is_legacy=False,
            attributes=Fields(compressionType=None, sequenceCount=frames),
            experiment=[Fields(type="TimeLoop", parameters=Fields(periodMs=1000.0))],
            metadata=Fields(channels=[Fields(channel=c, volume=volume) for c in channels]),
            frame_metadata=frame_metadata,
            read_frame=lambda k: image[divmod(k, positions)],
        )
    )

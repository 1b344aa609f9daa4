"""Generated Sentinel-2 and GaoFen products, in the layouts of the real ones."""

import json

import numpy as np
from affine import Affine

from landtree.bands import SENTINEL2
from tests.generated import ORIGIN, write_raster

METRES = dict.fromkeys(SENTINEL2, 20) | dict.fromkeys(["B02", "B03", "B04", "B08"], 10)
METRES |= dict.fromkeys(["B01", "B09", "B10"], 60) | {"SCL": 20}
SIDE = 24
LOSSLESS = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}


def write_band(path, band, value, **options):
    metres = METRES[band]
    side = SIDE * 10 // metres
    values = np.broadcast_to(np.asarray(value, dtype="uint8" if band == "SCL" else "uint16"), (side, side))
    return write_raster(path, values, ORIGIN @ Affine.scale(metres / 10), **options)


def write_safe(folder, baseline="05.00", value=2500, day="20190704", level="2A", metadata=None, **values):
    """`values` gives single bands other pixels than `value`."""
    product = folder / f"S2A_MSIL{level}_{day}T100031_N{baseline.replace('.', '')}_R122_T33TWN_20230101T000000.SAFE"
    images = product / "GRANULE" / f"L{level}_T33TWN_A021000_{day}T100031" / "IMG_DATA"
    for band in SENTINEL2 if level == "1C" else [*(band for band in SENTINEL2 if band != "B10"), "SCL"]:
        name = f"T33TWN_{day}T100031_{band}"
        path = images / f"{name}.jp2" if level == "1C" else images / f"R{METRES[band]}m" / f"{name}_{METRES[band]}m.jp2"
        write_band(path, band, values.get(band, 4 if band == "SCL" else value), **LOSSLESS)
    if level == "2A":  # Products repeat the fine bands at the coarser resolutions.
        write_band(images / "R20m" / f"T33TWN_{day}T100031_B04_20m.jp2", "B05", 7, **LOSSLESS)
    write_raster(product / f"{product.stem}-ql.jpg", np.zeros((3, 4, 4), dtype="uint8"), crs=None)
    tag = "BOA_ADD_OFFSET" if level == "2A" else "RADIO_ADD_OFFSET"
    offsets = "".join(f'<{tag} band_id="{number}">-1000</{tag}>' for number in range(13))
    if baseline < "04.00":
        offsets = ""
    text = f'<n1:Product xmlns:n1="psd"><PROCESSING_BASELINE>{baseline}</PROCESSING_BASELINE>{offsets}</n1:Product>'
    (product / f"MTD_MSIL{level}.xml").write_bytes(metadata or text.encode())
    return product


def write_item(folder, name, value=1500, day="2023-08-15", base="", scl=4, **properties):
    """A STAC item as Earth Search writes them, beside its assets unless `base` says where those are."""
    assets = {}
    for key, band in {"blue": "B02", "red": "B04", "nir08": "B8A", "scl": "SCL"}.items():
        write_band(folder / name / f"{band}.tif", band, scl if band == "SCL" else value, nodata=0)
        href = f"{base}/{name}/{band}.tif" if base else f"{band}.tif"
        assets[key] = {"href": href, "raster:bands": [{"scale": 0.0001, "offset": -0.1}]}
    properties = {
        "datetime": f"{day}T10:00:00Z",
        "platform": "sentinel-2a",
        "s2:processing_baseline": "05.09",
    } | properties
    item = {"type": "Feature", "stac_version": "1.0.0", "id": name, "properties": properties, "assets": assets}
    (folder / name / f"{name}.json").write_text(json.dumps(item))
    return item


GAOFEN = "GF2_PMS1_E108.0_N21.9_20150114_L1A0000588349"


def write_gaofen(folder, values):
    """A sensor that looks straight down but for a lean to the east, and is turned against north."""
    height, width = values.shape[1:]
    write_raster(folder / f"{GAOFEN}-MSS1.tiff", values, crs=None)
    write_raster(folder / f"{GAOFEN}-PAN1.tiff", values[:1], crs=None)
    write_raster(folder / f"{GAOFEN}-MSS1.jpg", np.zeros((3, 4, 4), dtype="uint8"), crs=None)
    scalars = {"line": (height / 2, 100), "samp": (width / 2, 100), "lat": (21.9, 0.0036), "long": (108, 0.0039)}
    terms = {"lineNum": [0, -0.2, -1], "lineDen": [1], "sampNum": [0, 1, -0.2, 0.5], "sampDen": [1]}
    lines = ["BEGIN_GROUP = IMAGE"]
    for name, (offset, scale) in (scalars | {"height": (50, 500)}).items():
        lines += [f"\t{name}Offset = {offset};", f"\t{name}Scale = {scale};"]
    for name, first in terms.items():
        lines.append(
            f"\t{name}Coef = (\n" + ",\n".join(f"{term:+E}" for term in first + [0] * (20 - len(first))) + ");"
        )
    (folder / f"{GAOFEN}-MSS1.rpb").write_text("\n".join([*lines, "END_GROUP = IMAGE", "END;"]))
    size = f"<WidthInPixels>{width}</WidthInPixels><HeightInPixels>{height}</HeightInPixels>"
    (folder / f"{GAOFEN}-MSS1.xml").write_text(f"<ProductMetaData>{size}</ProductMetaData>")
    return folder

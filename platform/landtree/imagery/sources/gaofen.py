"""GaoFen-1 and GaoFen-2 deliveries, as a folder or a tar archive."""

import re
from dataclasses import replace

from landtree.errors import UnreadableFileError
from landtree.imagery.formats.archives import parse_xml, read_metadata, unpacked
from landtree.imagery.formats.gdal import Member, RasterFile
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import day_in
from landtree.imagery.scenes.raster import RasterScene, open_raster_scene
from landtree.imagery.scenes.rpc import SensorModel, parse_rpb
from landtree.imagery.sources.base import ReadOptions, SceneRef
from landtree.storage.paths import Location

BANDS = ("blue", "green", "red", "nir")
_PRODUCT = r"GF[12][BCD]?_[A-Z0-9]+_[EW][\d.]+_[NS][\d.]+_\d{8}_L\d[A-Z]?\d+"
IMAGE = re.compile(rf"{_PRODUCT}(-(MSS\d?|MUX))?\.tiff?")
# Panchromatic images and quick looks.
BY_PRODUCT = re.compile(rf"{_PRODUCT}(-PAN\d?\.tiff?|.*\.(jpg|jpeg|png))")


def image_source(image: Location, root: Location) -> SceneRef:
    return SceneRef(image, image.stem, root, [image], _open_image)


def archive_source(archive: Location, root: Location) -> SceneRef:
    return SceneRef(archive, re.sub(r"\.(tar\.gz|tgz|tar)$", "", archive.name), root, [archive], _open_archive)


def _open_image(source: SceneRef, reading: ReadOptions) -> Scene:
    return _open(source.files[0], source.files[0], source, reading)


def _open_archive(source: SceneRef, reading: ReadOptions) -> Scene:
    images = [file for file in sorted(unpacked(source.path).iterdir()) if IMAGE.fullmatch(file.name)]
    if len(images) != 1:
        raise UnreadableFileError(f"{source.path} does not hold one multispectral GaoFen image. Unpack it first.")
    return _open(Member(source.path, images[0].name), images[0], source, reading)


def _open(file: RasterFile, image: Location, source: SceneRef, reading: ReadOptions) -> Scene:
    scene = open_raster_scene(file, source.path, source.name)
    if len(scene.bands) != len(BANDS):
        raise UnreadableFileError(f"{file} has {len(scene.bands)} bands, and a multispectral GaoFen image has 4.")
    scene = replace(scene, bands=tuple(reading.band_names or BANDS), named=True, day=day_in(image.name))
    scene = replace(scene, sensor=f"gaofen-{image.name[2]}")
    # Newer deliveries hold further XML files, so only the image's exact stem will do.
    metadata, model = image.with_suffix(".xml"), image.with_suffix(".rpb")
    if metadata.is_file():
        fields = {element.tag: element.text for element in parse_xml(read_metadata(metadata), metadata).iter()}
        stated = fields.get("HeightInPixels"), fields.get("WidthInPixels")
        if all(stated) and stated != (str(scene.grid.height), str(scene.grid.width)):
            doubt = f"{scene.name} is not of the size that its .xml states. If it was cropped, its .rpb misplaces it."
            scene = replace(scene, warnings=(doubt,))
    if "_L1" not in image.name and scene.grid.is_georeferenced:
        return scene
    if model.is_file():
        scene = replace(scene, rpc=parse_rpb(read_metadata(model).decode("latin-1"), model).to_dict())
    if scene.rpc is None and not scene.grid.is_georeferenced:
        raise UnreadableFileError(f"{file} is level 1A, and cannot be placed without {model.name}.")
    return rectified(scene, reading)


def rectified(scene: RasterScene, reading: ReadOptions) -> RasterScene:
    """On a UTM grid, if the scene has an RPC model."""
    if scene.rpc is None:
        return scene
    grid = SensorModel(scene.rpc, scene.grid.height, scene.grid.width, reading.dem).grid(scene.path)
    terrain = "the DEM" if reading.dem else f"a height of {scene.rpc['height_off']:.0f} m, for want of a DEM"
    return replace(scene, grid=grid, gaps=True, block=(512, 512), notes=(f"Placed by its RPC model at {terrain}.",))

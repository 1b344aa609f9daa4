"""GaoFen-1 and GaoFen-2 deliveries, as a folder or a tar archive."""

import re
from dataclasses import replace

from landtree.errors import UnreadableFileError
from landtree.imagery.formats.archives import is_tar, parse_xml, read_metadata, unpacked_path
from landtree.imagery.formats.gdal import ArchiveMember, RasterFile
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import find_date
from landtree.imagery.scenes.raster import RasterScene, open_raster_scene
from landtree.imagery.scenes.rpc import orthorectify, parse_rpb
from landtree.imagery.sources.base import Claim, Listing, SceneRef, Source
from landtree.imagery.sources.options import ReadOptions
from landtree.plugins.registry import register_source
from landtree.storage.paths import Location

GAOFEN_BANDS = ("blue", "green", "red", "nir")
_PRODUCT = r"GF[12][BCD]?_[A-Z0-9]+_[EW][\d.]+_[NS][\d.]+_\d{8}_L\d[A-Z]?\d+"
_MULTISPECTRAL_IMAGE = re.compile(rf"{_PRODUCT}(-(MSS\d?|MUX))?\.tiff?")
_PANCHROMATIC_OR_QUICK_LOOK = re.compile(rf"{_PRODUCT}(-PAN\d?\.tiff?|.*\.(jpg|jpeg|png))")


@register_source("gaofen")
class GaoFenSource(Source):
    order = 40
    sensors = ("gaofen-1", "gaofen-2")

    def claim(self, listing: Listing) -> Claim:
        refs = []
        unused = []
        for file in listing.files:
            if is_tar(file.name) and (listing.explicit or file.name.startswith("GF")):
                name = re.sub(r"\.(tar\.gz|tgz|tar)$", "", file.name)
                refs.append(SceneRef(self, file, name, listing.root, [file]))
            elif _MULTISPECTRAL_IMAGE.fullmatch(file.name):
                refs.append(SceneRef(self, file, file.stem, listing.root, [file]))
            elif not listing.explicit and _PANCHROMATIC_OR_QUICK_LOOK.fullmatch(file.name):
                unused.append(file)
        return Claim(refs, unused)

    def open(self, ref: SceneRef, options: ReadOptions) -> Scene:
        image = ref.path
        file: RasterFile = image
        if is_tar(ref.path.name):
            image = _unpack_image(ref.path)
            file = ArchiveMember(ref.path, image.name)  # Each worker unpacks its own copy.
        scene = open_raster_scene(file, ref.path, ref.name)
        if len(scene.bands) != len(GAOFEN_BANDS):
            raise UnreadableFileError(f"{file} has {len(scene.bands)} bands, and a multispectral GaoFen image has 4.")
        scene = replace(
            scene,
            bands=tuple(options.band_names or GAOFEN_BANDS),
            named=True,
            day=find_date(image.name),
            sensor=f"gaofen-{image.name[2]}",
            warnings=_check_size(scene, image),
        )
        if "_L1" not in image.name and scene.grid.is_georeferenced:
            return scene
        return orthorectify(_attach_rpc(scene, image), options.dem)


def _unpack_image(archive: Location) -> Location:
    images = [file for file in sorted(unpacked_path(archive).iterdir()) if _MULTISPECTRAL_IMAGE.fullmatch(file.name)]
    if len(images) != 1:
        raise UnreadableFileError(f"{archive} does not hold one multispectral GaoFen image. Unpack it first.")
    return images[0]


def _check_size(scene: RasterScene, image: Location) -> tuple[str, ...]:
    """Returns a warning if the image is not of the size that the delivery's metadata states."""
    # Newer deliveries hold further XML files, so only the image's exact stem will do.
    xml_file = image.with_suffix(".xml")
    if not xml_file.is_file():
        return ()
    fields = {element.tag: element.text for element in parse_xml(read_metadata(xml_file), xml_file).iter()}
    stated_size = fields.get("HeightInPixels"), fields.get("WidthInPixels")
    if not all(stated_size) or stated_size == (str(scene.grid.height), str(scene.grid.width)):
        return ()
    return (f"{scene.name} is not of the size that its .xml states. If it was cropped, its .rpb misplaces it.",)


def _attach_rpc(scene: RasterScene, image: Location) -> RasterScene:
    rpb_file = image.with_suffix(".rpb")
    if rpb_file.is_file():
        rpc = parse_rpb(read_metadata(rpb_file).decode("latin-1"), rpb_file)
        return replace(scene, rpc=rpc.to_dict())
    if scene.rpc is None and not scene.grid.is_georeferenced:
        raise UnreadableFileError(f"{scene.file} is level 1A, and cannot be placed without {rpb_file.name}.")
    return scene

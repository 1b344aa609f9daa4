import csv

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from affine import Affine

import landtree
from landtree import UserError
from landtree.areas.estimator import allocate, estimate
from landtree.areas.maps import pixel_areas
from landtree.imagery.geo.grid import PixelGrid, apply_transform, transformer
from tests.generated import ORIGIN, UTM, fields, write_raster, write_taxonomy


def test_the_worked_example_of_olofsson_et_al():
    matrix = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    mapped, true = (np.repeat(own.ravel(), matrix.ravel()) for own in np.indices(matrix.shape))
    found = estimate(np.array([18_000.0, 13_500, 288_000, 580_500]), mapped, mapped, true, 4)
    assert [own["area"] for own in found["classes"]] == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert [1.96 * own["standard_error"] for own in found["classes"]] == pytest.approx(
        [6158, 3756, 15_510, 16_282], abs=1
    )
    assert [found["oa"], found["classes"][0]["producers_accuracy"]] == pytest.approx([0.95, 0.75], abs=0.005)


def test_intervals_cover_the_true_areas_at_both_levels():
    generator, areas, parents = np.random.default_rng(0), np.array([50.0, 25, 20, 5]), np.array([0, 0, 1, 1])
    errors = np.array([[80, 10, 6, 4], [15, 70, 10, 5], [5, 5, 80, 10], [10, 10, 20, 60]]) / 100
    strata, covered = np.repeat(range(4), allocate(areas, 500, 50)), []
    for _ in range(500):
        true = (generator.random(len(strata))[:, None] > errors.cumsum(1)[strata]).sum(1)
        found = [*estimate(areas, strata, strata, true, 4)["classes"]]
        found += estimate(areas, strata, parents[strata], parents[true], 2)["classes"]
        expected = [*(areas @ errors), *np.bincount(parents, areas @ errors)]
        covered.append(
            [own["interval"][0] <= size <= own["interval"][1] for own, size in zip(found, expected, strict=True)]
        )
    assert len(strata) == 500 and (np.abs(np.mean(covered, 0) - 0.95) < 0.035).all()


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (UTM, ORIGIN),
        ("EPSG:4326", Affine(0.05, 0, 179, 0, -0.05, 70)),
        ("EPSG:3857", Affine(300, 0, 1e6, 0, -300, 9e6)),
        ("EPSG:2263", Affine(30, 4, 1e6, 4, -30, 2e5)),
        ("EPSG:3031", Affine(1000, 0, -30_000, 0, -1000, 30_000)),
    ],
)
def test_areas_are_those_on_the_ellipsoid(crs, transform):
    outline = shapely.get_coordinates(shapely.box(0, 0, 70, 60).segmentize(0.25)).T
    geodesic = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
        *transformer(crs, "EPSG:4326").transform(*apply_transform(transform, *outline))
    )
    assert pixel_areas(PixelGrid(60, 70, transform, pyproj.CRS(crs).to_wkt())).sum() == pytest.approx(
        abs(geodesic[0]) / 1e4, rel=1e-5
    )


@pytest.fixture
def mapped(tmp_path):
    """The map calls half of the water broadleaf."""
    truth = fields(120, 120)
    write_raster(tmp_path / "map.tif", np.where((truth == 3) & (np.arange(120) < 60), 1, truth).astype("uint8"))
    return truth, {"maps": tmp_path / "map.tif", "taxonomy": write_taxonomy(tmp_path)}


@pytest.mark.parametrize("name", ["sample.csv", "sample.gpkg"])
def test_drawing_labelling_and_correcting(tmp_path, mapped, name):
    (truth, options), file = mapped, tmp_path / name
    assert landtree.area(**options, draw=400, output=file)["points"] == 400

    def true_codes(x, y):
        columns, rows = apply_transform(~ORIGIN, *transformer("EPSG:4326", UTM).transform(x, y))
        return truth[rows.astype(int), columns.astype(int)]

    if file.suffix == ".csv":
        header, *rows = csv.reader(file.read_text().splitlines())
        codes = true_codes(*np.array([row[1:3] for row in rows], dtype=float).T)
        lines = [header, *([*row[:3], str(code)] for row, code in zip(rows, codes, strict=True))]
        file.write_text("\n".join(";".join(line).replace(".", ",") for line in lines), "utf-16")
    else:
        geometry = pyogrio.raw.read(file)[2]
        codes = true_codes(*shapely.get_coordinates(shapely.from_wkb(geometry)).T)
        pyogrio.raw.write(
            file, geometry, [codes], ["reference"], crs="EPSG:4326", geometry_type="Point", layer="sample"
        )
    found = landtree.area(**options, sample=file)
    water, hectares = found["levels"][0]["classes"][1], (truth == 3).sum() / 100 / 0.9996**2
    assert water["mapped"] < water["interval"][0] < hectares < water["interval"][1] and not found["warnings"]
    assert [sum(own["area"] for own in level["classes"]) for level in found["levels"]] == pytest.approx(
        [found["total"]] * 3
    )
    with pytest.raises(UserError, match="never replaced"):
        landtree.area(**options, draw=400, output=file)


def test_overlapping_maps_count_their_ground_once(tmp_path, mapped):
    for name, left in (("a", 0), ("b", 60)):
        write_raster(tmp_path / "maps" / name / "level3.tif", mapped[0], ORIGIN @ Affine.translation(left, 0))
    total = landtree.area(tmp_path / "maps", taxonomy=mapped[1]["taxonomy"])["total"]
    assert total == pytest.approx(120 * 180 / 100 / 0.9996**2, rel=1e-5)


def test_a_class_without_points_is_named(tmp_path, mapped):
    x, y = transformer(UTM, "EPSG:4326").transform(*(ORIGIN @ (0.5, 0.5)))
    (tmp_path / "few.csv").write_text(f"lon,lat,reference\n{x},{y},1\n{x},{y},1\n")
    with pytest.raises(UserError, match="needs two labelled points, and .*water"):
        landtree.area(**mapped[1], sample=tmp_path / "few.csv")

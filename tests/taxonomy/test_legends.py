import openpyxl
import pytest

from landtree import Taxonomy
from landtree.errors import ConfigError, DataError
from landtree.taxonomy.files import built_in_names
from tests.generated import TAXONOMY, load_job

SIZES = {
    "aid": [4, 10, 30],
    "alkis": [4, 15, 35],
    "corine": [5, 15, 44],
    "corine-grid": [5, 15, 44],
    "crop10m": [2, 2, 4],
    "eurosat": [3, 7, 10],
    "five-billion-pixels": [4, 9, 18],
    "gid": [5, 15],
    "gid-5": [5],
    "hrlc": [3, 9, 16],
    "indian-pines": [3, 7, 16],
    "mm-5b": [4, 9, 18],
    "pavia": [4, 6, 9],
    "resisc45": [8, 24, 45],
    "salinas": [3, 8, 16],
    "whdld": [4, 6],
    "worldcover": [2, 5, 11],
}


def test_every_built_in_has_its_sizes_and_tells_its_colours_apart():
    trees = {name: Taxonomy.load(name) for name in built_in_names()}
    assert {name: tree.sizes for name, tree in trees.items()} == SIZES
    for tree in trees.values():
        assert all(tree.find_coloured(colour) == leaf for leaf in tree.leaves for colour in tree.nodes[leaf].colours)
        assert Taxonomy.from_json(tree.to_json()).unlabelled == tree.unlabelled


def test_five_billion_pixels_falls_into_mm_5b():
    merged, mm5b = Taxonomy.load("Five-Billion-Pixels"), Taxonomy.load("MM5B")
    nodes = [merged.find(index) for index in range(1, 25)]
    codes = [None if node is None else mm5b.nodes[node].code for node in nodes]
    assert codes == [9, 1, 2, 2, 3, 3, 3, 13, 4, 5, 6, 10, 7, 8, 8, None, 18, 11, 12, 13, 14, 15, 16, 17]


def test_the_published_corine_table_reads_as_the_built_in(real_data):
    published, corine = Taxonomy.load(real_data / "corine-legend" / "clc_legend.csv"), Taxonomy.load("corine")
    assert published.sizes == corine.sizes
    assert [(node.codes, node.colours) for node in map(published.nodes.__getitem__, published.leaves)] == [
        (node.codes, node.colours) for node in map(corine.nodes.__getitem__, corine.leaves)
    ]


def test_a_workbook(tmp_path, tree):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in ["My classes", "", *TAXONOMY.replace("level", "LEVEL ").splitlines()]:
        sheet.append([float(cell) if cell.isdigit() else f"{cell} " if cell else None for cell in row.split(",")])
    book.save(tmp_path / "tree.xlsx")
    assert Taxonomy.load(tmp_path / "tree.xlsx") == tree
    (tmp_path / "tree.xlsx").write_bytes(b"PK")
    with pytest.raises(DataError, match="not a whole Excel workbook"):
        Taxonomy.load(tmp_path / "tree.xlsx")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Forêts mélangées", "Gewässer", "Viñedos"]),
        ("cp1250", ["Lasy iglaste i liściaste", "Łąki i pastwiska", "Zabudowa miejska luźna"]),
        ("cp1251", ["Хвойные леса", "Водные объекты", "Пахотные земли"]),
        ("gbk", ["水田", "城市住宅", "天然草地", "工业用地"]),
        ("utf-16-le", ["Forêts", "水田"]),
    ],
)
def test_code_pages(tmp_path, caplog, encoding, names):
    (tmp_path / "tree.csv").write_text(
        "level1;code\n" + "".join(f"{name};{code}\n" for code, name in enumerate(names)), encoding
    )
    assert [node.name for node in Taxonomy.load(tmp_path / "tree.csv").nodes] == names
    assert ("is not UTF-8" in caplog.text) == (not encoding.startswith("utf"))


def test_a_job_saved_on_windows(site):
    text = "# Données\nname: x\ntask: segmentation\ntaxonomy: .\\classes.csv\n"
    text += "data:\n  images: ..\\site\\image.tif\n  labels: labels.tif\n"
    (site / "job.yaml").write_text(text, "cp1252", newline="\r\n")
    job = load_job(site)
    assert (job.taxonomy, job.data.images) == (str(site / "classes.csv"), [str(site / "image.tif")])


@pytest.mark.parametrize("content", [None, b"a: [", b"a: \0"])
def test_an_unreadable_yaml_file_is_an_error_of_its_kind(tmp_path, content):
    if content is not None:
        (tmp_path / "job.yaml").write_bytes(content)
    with pytest.raises(ConfigError, match="job.yaml"):
        load_job(tmp_path)
    with pytest.raises(DataError, match="job.yaml"):
        Taxonomy.load(tmp_path / "job.yaml")

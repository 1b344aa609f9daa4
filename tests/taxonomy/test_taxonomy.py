import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from landtree import Taxonomy
from landtree.errors import DataError
from landtree.storage.text import escape_formula
from landtree.taxonomy.legend import Legend
from tests.generated import TAXONOMY


def load(tmp_path, content, name="tree.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Taxonomy.load(path)


def test_a_leaf_stands_at_every_level_and_a_coarse_label_stops(tree):
    assert tree.sizes == [2, 3, 4]
    assert tree.classes_of_label[tree.find(3)].tolist() == [1, 2, 3]
    assert tree.classes_of_label[tree.find(9)].tolist() == [0, 0, -1]
    assert tree.classes_of_label[-1].tolist() == [-1, -1, -1]


def test_one_name_under_two_parents_is_two_classes(tree):
    assert tree.find("forest/mixed") == tree.find(2) != tree.find(4) == tree.find("crops/mixed")
    with pytest.raises(DataError, match="could mean any of"):
        tree.find("mixed")


@pytest.mark.parametrize("value", [1, 1.0, "1", " 001 ", "Broadleaf", "broad_leaf", np.uint8(1), np.float32(1)])
def test_spellings_of_a_label(tree, value):
    assert tree.nodes[tree.find(value)].name == "broadleaf"


def test_yaml_gives_the_same_tree(tmp_path, tree):
    nested = """
    vegetation:
      forest:
        code: 9
        broadleaf: {code: 1, colour: "#80ff00"}
        mixed: {code: 2, color: "#00a600"}
      crops: {mixed: 4}
    water: {code: 3, colour: [0, 204, 242]}
    """
    assert load(tmp_path, nested, "tree.yaml") == tree


def test_yaml_copied_from_a_web_page_with_no_break_spaces(tmp_path):
    tree = load(tmp_path, "forest:\n~~oak:~1\n~~mixed:\n~~-~old~wood:~~2".replace("~", "\xa0"), "tree.yaml")
    assert [(node.path, node.code) for node in tree.nodes] == [
        (("forest",), None),
        (("forest", "oak"), 1),
        (("forest", "mixed"), None),
        (("forest", "mixed", "old\xa0wood"), 2),
    ]


def test_yaml_lists_and_words_that_yaml_would_convert(tmp_path):
    tree = load(tmp_path, "no: [on, 2020-01-01]\nother: 010", "tree.yml")
    assert [(node.path, node.code) for node in tree.nodes] == [
        (("no",), None),
        (("no", "on"), None),
        (("no", "2020-01-01"), None),
        (("other",), 10),
    ]


@pytest.mark.parametrize(
    "content",
    [
        TAXONOMY.encode("utf-8-sig"),
        TAXONOMY.encode("utf-16"),
        TAXONOMY.replace("\n", "\r\n"),
        TAXONOMY.replace(",", ";"),
        TAXONOMY.replace(",", " , "),
        "My classes\n\n" + TAXONOMY.replace("level", "Level ").replace("\nwater", "\n,,,,\nwater"),
    ],
)
def test_spreadsheet_forms(tmp_path, tree, content):
    assert load(tmp_path, content) == tree


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("level1,code\na,1\nb,1", "t.csv", "line 3: code 1 is given to both 'a' and 'b'"),
        ("level1,level2\n,a", "t.csv", "line 2 leaves a level empty"),
        ("level1,levle2\na,b", "t.csv", "unknown column 'levle2'"),
        ("level1,level3\na,b", "t.csv", "unknown column 'level3'. Did you mean 'level2'"),
        ("level1,code\na,b,1", "t.csv", "more cells"),
        ("level1,level2,code\nwater,3", "t.csv", "fewer cells"),
        ('level1,code\n"a,1\nb,2', "t.csv", "quotes"),
        ("level1,colour\na,greenish", "t.csv", "not a colour"),
        ("level1,code", "t.csv", "no classes"),
        ("level1,level2\nForest,a\nforest.,b", "t.csv", "line 3: 'forest.' and 'Forest' look like one class"),
        ("level1\nforêt\nprés\n".encode() + b"caf\xe9", "t.csv", "stray byte in line 4"),
        ("a,b\n1,2", "t.csv", "no header"),
        ("a: 1\na: 2", "t.yaml", "line 2: 'a' is given twice"),
        ("a:\n  colour: #ff0000", "t.yaml", "Quote it"),
        ("a:\n\tb: 1", "t.yaml", "line 2: .* Use spaces, not tabs"),
        ("a: &x [*x]", "t.yaml", "expands"),
    ],
)
def test_mistakes_are_named(tmp_path, content, name, message):
    with pytest.raises(DataError, match=message):
        load(tmp_path, content, name)


def test_unknown_built_in():
    with pytest.raises(DataError, match="Did you mean 'corine'"):
        Taxonomy.load("corin")


def test_corine_follows_its_codes():
    corine = Taxonomy.load("corine")
    assert corine.sizes == [5, 15, 44]
    for leaf in corine.leaves:
        codes = [corine.nodes[corine.levels[i][c]].code for i, c in enumerate(corine.classes_of_label[leaf])]
        assert codes[:2] == [codes[2] // 100, codes[2] // 10]
    assert corine.find("Pastures") == corine.find(231)


def test_corine_agrees_with_the_published_legend(real_data):
    corine = Taxonomy.load("corine")
    with (real_data / "corine-legend" / "clc_legend.csv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter=";") if int(row["GRID_CODE"]) <= 44]
    published = [(int(row["CLC_CODE"]), tuple(map(int, row["RGB"].split("-")))) for row in rows]
    assert [(corine.nodes[leaf].code, corine.nodes[leaf].colour) for leaf in corine.leaves] == published


@pytest.mark.parametrize("codes", [(0, 1), (254, 255), (0, 65535), (-1, 3), (1, 3301010101), ("A1", "B2")])
def test_map_codes_are_distinct_and_never_nodata(tmp_path, codes):
    legend = Legend(load(tmp_path, "level1,level2,code\nx,a,{}\nx,b,{}".format(*codes)))
    assert len({*legend.codes, legend.nodata}) == 4
    assert legend.encode(1, np.array([0, 1, -1])).tolist() == [*legend.codes[1:], legend.nodata]
    if isinstance(codes[0], int):
        assert tuple(legend.codes[1:]) == codes


names = st.text("ab,\"é;'=", min_size=1, max_size=3) | st.just("x y")


@given(st.lists(st.lists(names, min_size=1, max_size=5).map(tuple), min_size=1, max_size=12, unique=True))
def test_any_tree_survives_its_file(tmp_path_factory, paths):
    file = tmp_path_factory.getbasetemp() / "any.csv"
    with file.open("w", newline="", encoding="utf-8") as stream:
        rows = ([*map(escape_formula, path), *[""] * (5 - len(path)), code] for code, path in enumerate(paths))
        csv.writer(stream).writerows([[*(f"level{n}" for n in range(1, 6)), "code"], *rows])
    tree = Taxonomy.load(file)
    assert [tree.nodes[tree.find(code)].path for code in range(len(paths))] == paths
    assert Taxonomy.from_json(tree.to_json()) == tree
    assert (tree.classes_of_label[tree.leaves] >= 0).all()
    assert tree.sizes == sorted(tree.sizes)


def test_both_ways_to_store_an_accent_are_one_name(tmp_path):
    assert load(tmp_path, "level1,level2\nfor\u00eat,a\nfore\u0302t,b").sizes == [1, 2]

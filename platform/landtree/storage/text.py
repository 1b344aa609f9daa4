"""Text and YAML files as people save them."""

import codecs
import re
from typing import Any

import charset_normalizer
import yaml

from landtree.errors import UserError
from landtree.storage.paths import Location, file_size
from landtree.storage.submitted_files import local_copy
from landtree.utils import progress

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MOST_BYTES = 32 * 2**20
_MOST_YAML_VALUES = 1_000_000
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "gb18030"]


def read_text(path: Location, what: str) -> str:
    content = read_small(path, what)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _from_code_page(content, path, what)
    if "\0" in text:
        raise UserError(f"The {what} {path} is not plain text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removeprefix("\ufeff").rstrip("\x1a")


def read_small(path: Location, what: str) -> bytes:
    try:
        if file_size(local_copy(path)) > MOST_BYTES:
            raise UserError(f"The {what} {path} is larger than {MOST_BYTES // 2**20} MB.")
        return local_copy(path).read_bytes()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise UserError(f"Cannot read the {what} {path}: {error.strerror}.") from None


def _unmarked(content: bytes) -> str:
    """UTF-16 without a byte-order mark shows in the zero halves of its ASCII characters."""
    even, odd = content[::2].count(0), content[1::2].count(0)
    return "utf-8" if max(even, odd) <= len(content) // 8 else "utf-16-le" if odd > even else "utf-16-be"


def _from_code_page(content: bytes, path: Location, what: str) -> str:
    """A file does not state its code page, so the guess is said aloud with a line to check it by."""
    lenient = content.decode("utf-8", errors="replace")
    if 3 * len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 4 * lenient.count("\ufffd"):
        line = lenient[: lenient.index("\ufffd")].count("\n") + 1
        raise UserError(f"The {what} {path} is UTF-8 but for a stray byte in line {line}. Retype that line.")
    western = content.decode("cp1252", errors="replace")
    # In Western text, accented letters stand alone among plain ones, and no word holds a sign such as ³.
    odd = r"\ufffd|[^\x00-\x7f]{4}|[A-Za-z][¹³¼½¾£¥¿]|[¹³¼½¾£¥][a-z]"
    if re.search(odd, western):
        best = charset_normalizer.from_bytes(content, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise UserError(f"The {what} {path} is in an unknown encoding. Save it as UTF-8.")
        text, encoding = str(best), best.encoding
    else:
        text, encoding = western, "cp1252"
    seen = next((line for line in text.splitlines() if not line.isascii()), "")
    progress.warn(f"{path} is not UTF-8, and is read as {encoding}: '{seen[:60]}'. If that is wrong, save it as UTF-8.")
    return text


class _Loader(yaml.SafeLoader):
    """YAML 1.2 scalars, so that `1e-3` is a number, `010` is not 8, and `no` or a date stays text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that either version of YAML would read as something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?((\.[0-9]+|[0-9]+\.[0-9]*)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}.items():
    for _kind in (_Loader, _Dumper):
        _kind.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)


def dump_yaml(value: Any) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def parse_yaml(text: str, source: str) -> Any:
    try:
        _refuse_expansion(yaml.compose(text, _Loader), source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        if "escape" in str(error.problem) or "hexadecimal" in str(error.problem):
            raise UserError(f"{source} has a backslash in double quotes{line}. Use single quotes, or /.") from None
        raise UserError(f"{source} is not valid YAML{line}: {error.problem}.") from None
    except yaml.YAMLError as error:
        raise UserError(f"{source} is not valid YAML: {error}") from None
    except RecursionError:
        raise UserError(f"{source} is nested too deeply.") from None


def _refuse_expansion(root: yaml.Node | None, source: str) -> None:
    pending, visited = [root], 1
    while pending:
        node = pending.pop()
        if isinstance(node, yaml.MappingNode):
            children = [part for pair in node.value for part in pair]
        else:
            children = node.value if isinstance(node, yaml.SequenceNode) else []
        visited += len(children)
        if visited > _MOST_YAML_VALUES:
            raise UserError(f"{source} expands to over {_MOST_YAML_VALUES:,} values. Check its aliases.")
        pending += children


def read_yaml(path: Location, what: str) -> Any:
    return parse_yaml(read_text(path, what), str(path))


def escape_formula(cell: str) -> str:
    """Keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if cell.lstrip("'").startswith(_FORMULA_STARTS) else cell


def unescape_formula(cell: str) -> str:
    """Undoes `escape_formula`."""
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell

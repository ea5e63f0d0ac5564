"""JSON as a sheet: one object on each line, or one array of objects."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

from auvspde.formats.logs.columns import Cell, Column, SheetRow
from auvspde.formats.logs.reading import NotALog
from auvspde.formats.text import open_text, read_lines

_KEYS_WITHIN_OBJECTS = 500
_MAX_OBJECT_CHARACTERS = 2**16
_DECODER = json.JSONDecoder(parse_int=float)


def is_json_array(path: Path) -> bool:
    with open_text(path) as text:
        return re.match(r'\ufeff?\s*\[\s*\{\s*"', text.read(1000)) is not None


def refuse_document(path: Path) -> None:
    """One JSON object that holds the whole log, in lists."""
    with open_text(path) as text:
        start = text.read(_MAX_OBJECT_CHARACTERS).lstrip("\ufeff \t\n")
    if not start.startswith("{") or len(re.findall(r"^\s*\{.*\}[ \t,]*$", start, re.M)) > 1:
        return
    if records := re.search(r'"([^"\n]{1,40})"\s*:\s*\[\s*\{', start):
        raise NotALog(
            f"{path} is one JSON object, with its records nested in {records[1]!r}: save that "
            "list alone, or one record on each line"
        )
    if re.search(r'"\s*:\s*\[\s*(\[|[^],]*,[^],]*,)', start):
        raise NotALog(
            f"{path} is one JSON object, with its numbers nested in lists: save it as CSV, or "
            "with one object for each sample"
        )


class JsonSheet:
    """The columns are the keys that the first objects use. A nested one is called OUTER.INNER."""

    signature = preamble = ""

    def __init__(self, path: Path, is_array: bool) -> None:
        self._path, self.name = path, str(path)
        self.kind, self._noun, self._items = (
            ("JSON array", "object", _array_items) if is_array else ("JSON Lines", "line", _lines)
        )
        first = islice(self._items(path), _KEYS_WITHIN_OBJECTS)
        self._keys = list(dict.fromkeys(chain.from_iterable(_flat(at) or {} for _, at in first)))
        if not self._keys:
            raise NotALog(f"{path} is not JSON Lines: put one whole object on each line")
        self.columns = [Column.from_header(key) for key in self._keys]

    def rows(self, wanted: Collection[int]) -> Iterator[SheetRow]:
        for number, item in self._items(self._path):
            if (fields := _flat(item)) is None:
                yield SheetRow(number, [], "not a JSON object", noun=self._noun)
            else:
                yield SheetRow(
                    number, [_cell(fields.get(key)) for key in self._keys], noun=self._noun
                )


def _lines(path: Path) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(read_lines(path), 1):
        if line.strip() and line[0] != "#":
            try:
                yield number, _DECODER.decode(line.rstrip().removesuffix(","))
            except (ValueError, RecursionError):
                yield number, None


def _array_items(path: Path) -> Iterator[tuple[int, Any]]:
    """One at a time, since `json.load` would hold the whole log. After damage, the next `{`."""
    with open_text(path) as text:
        buffer, at, numbers = "", 0, count(1)
        while True:
            if len(buffer) - at < _MAX_OBJECT_CHARACTERS:
                buffer, at = buffer[at:] + text.read(2 * _MAX_OBJECT_CHARACTERS), 0
            if not buffer:
                return
            if buffer[at] != "{":
                at = found if (found := buffer.find("{", at)) >= 0 else len(buffer)
                continue
            try:
                item, at = _DECODER.raw_decode(buffer, at)
            except (ValueError, RecursionError):
                item, at = None, at + 1
            yield next(numbers), item


def _flat(item: Any) -> dict[str, Any] | None:
    if not isinstance(item, dict):
        return None
    if isinstance(item.get("cell"), list) and len(item["cell"]) == 2:
        item["ix"], item["iy"] = item.pop("cell")
    if dict not in map(type, item.values()):
        return item
    flat, waiting = {}, list(item.items())[::-1]
    while waiting:
        key, value = waiting.pop()
        if isinstance(value, dict):
            waiting += [(f"{key}.{inner}", value[inner]) for inner in reversed(value)]
        else:
            flat[key] = value
    return flat


def _cell(value: Any) -> Cell:
    return value if isinstance(value, float) else "" if value is None else str(value).strip()

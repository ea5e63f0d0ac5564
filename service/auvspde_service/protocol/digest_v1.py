"""Reads digests of version 1, whose samples carry their times and nothing of their mission."""

import hashlib
import io
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from auvspde import Refused, Site
from auvspde.variables import variable_kind
from auvspde_service.protocol.digest import (
    ID_PREFIX,
    MAX_NAME_BYTES,
    MAX_RECORDS,
    MAX_VARIABLES,
    SHORT_BYTES,
    check,
    grid_marks,
)

_IN_STEPS, _HAS_DEPTH, _HAS_COUNT, _IS_FULL = 1, 2, 4, 8
_TICKS_A_SECOND = 4096
_HAS_GAPS, _MAX_WIDTH = 128, 56


def recognises(data: bytes) -> bool:
    return data[:1] != b"" and data[0] >> 4 == 1


def decode(data: bytes, sites: Sequence[Site]) -> tuple[str, list[dict[str, Any]]]:
    """The sender's name, and measurements for `observe`. Raises `Refused`."""
    body = _checked_body(data)
    if body[1:3] != check(grid_marks(sites[0]), is_short=True):
        raise Refused("other_site", "the digest is for another site: its sender has another grid")
    try:
        name, columns, age = _read(body)
        found = _measurements(name, columns, body[0], sites)
        if age is not None and found and not body[0] & _IN_STEPS:
            earliest = min(columns["stamp"]) / (_TICKS_A_SECOND if body[0] & _IS_FULL else 1)
            found[0]["start"] = earliest - age / _TICKS_A_SECOND
    except (ValueError, IndexError, OverflowError) as error:
        if isinstance(error, Refused):
            raise
        raise Refused("damaged_digest", "the digest is damaged: its parts do not add up") from None
    return name, found


def _checked_body(data: bytes) -> bytes:
    """Its check comes last, and may itself end in zeros."""
    unpadded = len(data.rstrip(b"\0"))
    for length in range(unpadded, min(unpadded + 4, len(data)) + 1):
        is_short = length <= SHORT_BYTES
        body = data[: max(length - (2 if is_short else 4), 0)]
        if len(body) >= 5 and data[len(body) : length] == check(body, is_short):
            return body
    raise Refused("damaged_digest", "the digest is damaged: its checksum does not match")


def _read(body: bytes) -> tuple[str, dict[str | int, list[float]], int | None]:
    """The name, the columns by name or by their variable's tag, and the mission's age in ticks."""
    flags, stream = body[0], io.BytesIO(body[4:])
    name, count = stream.read(body[3] & MAX_NAME_BYTES).decode(), _read_varint(stream)
    if not name or count > MAX_RECORDS or body[3] >> 5 > MAX_VARIABLES:
        raise ValueError
    keys = ["stamp", "cell", *["depth"] * bool(flags & _HAS_DEPTH)]
    keys += [*["count"] * bool(flags & _HAS_COUNT), *["value"] * (body[3] >> 5)]
    layouts = []
    for key in keys if count else ():
        tag = stream.read(1)[0] if key == "value" else key
        is_scaled = key in ("depth", "value")
        exponent = int.from_bytes(stream.read(is_scaled), "little", signed=True)
        base = _read_varint(stream)
        has_gaps, width = divmod(stream.read(1)[0], _HAS_GAPS) if count > 1 else (0, 0)
        if width > _MAX_WIDTH or (has_gaps and not is_scaled):
            raise ValueError
        layouts.append((tag, 2.0**exponent, base >> 1 ^ -(base & 1), has_gaps, width))
    row_bits = sum(layout[-1] for layout in layouts)
    packed = stream.read(size := math.ceil(count * row_bits / 8))
    age = _read_varint(stream) if stream.tell() < len(body) - 4 else None
    if len(packed) != size or stream.read():
        raise ValueError
    flat = np.unpackbits(np.frombuffer(packed, np.uint8), count=count * row_bits, bitorder="little")
    bits, columns = flat.reshape(count, row_bits), {}
    for tag, unit, base, has_gaps, width in layouts:
        offsets, bits = bits[:, :width] @ (1 << np.arange(width, dtype=np.int64)), bits[:, width:]
        numbers = np.where(has_gaps & (offsets == 0), np.nan, (float(base) + offsets) * unit)
        columns[tag] = numbers.tolist()
    return name, columns, age


def _measurements(
    name: str, columns: dict[str | int, list[float]], flags: int, sites: Sequence[Site]
) -> list[dict[str, Any]]:
    known = {tag: site.variable for site in sites if (tag := _variable_tag(site)) in columns}
    if columns and not known:
        raise Refused("unknown_variable", "the digest has no variable that this daemon maps")
    if sum(_variable_tag(site) in columns for site in sites) > len(known):
        why = "a digest of version 1 cannot tell this daemon's variables apart: upgrade its sender"
        raise Refused("unknown_variable", why)
    found, is_full = [], flags & _IS_FULL
    for row, stamp in enumerate(columns.get("stamp", ())):
        iy, ix = divmod(int(columns["cell"][row]), len(sites[0].x))
        count = int(columns["count"][row]) if "count" in columns else 1
        place: dict[str, Any] = {"cell": [ix, iy]} | ({} if is_full else {"count": count})
        if flags & _IN_STEPS:
            place["step"] = int(stamp)
        else:
            place["time"] = stamp / (_TICKS_A_SECOND if is_full else 1)
        if "depth" in columns and math.isfinite(depth := columns["depth"][row]):
            place["depth"] = depth
        for tag, variable in known.items():
            if math.isfinite(value := columns[tag][row]):
                # Made from the content, so that a sender that begins a new mission reuses none.
                # Full digests that overlap may round a value's last bits in two ways.
                marks = (
                    (stamp, count, ix, iy, round(value * 2**16))
                    if is_full
                    else (*place.values(), value)
                )
                mark = hashlib.blake2b(repr(marks).encode(), digest_size=8).hexdigest()
                named = {"source": name, "variable": variable, "id": ID_PREFIX + mark}
                found.append(place | named | {"value": value})
    return found


def _variable_tag(site: Site) -> int:
    return zlib.crc32((variable_kind(site.variable) or site.variable).encode()) & 255


def _read_varint(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 63, 7):
        more, part = divmod(stream.read(1)[0], 128)
        number |= part << shift
        if not more:
            return number
    raise ValueError

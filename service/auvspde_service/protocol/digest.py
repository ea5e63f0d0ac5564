"""Measurements packed for a thin link. docs/sharing.md gives the layout."""

import binascii
import hashlib
import io
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from auvspde import Refused, Site
from auvspde.types import Floats
from auvspde.variables import variable_kind

VERSION = 1
MAX_RECORDS, MAX_COUNT, MAX_VARIABLES, MAX_NAME_BYTES = 2500, 255, 4, 31
ID_PREFIX = "digest-"
_IN_STEPS, _HAS_DEPTH, _HAS_COUNT, _IS_FULL = 1, 2, 4, 8
# The bits that span a column, in a thinned digest and in a full one.
_VALUE_BITS, _DEPTH_BITS = (9, 44), (7, 36)
_TICKS_A_SECOND = 4096
# An acoustic message has no room for a long check, or for the mission's start.
SHORT_BYTES = 64
_HAS_GAPS, _MAX_WIDTH = 128, 56


class Records(NamedTuple):
    """One row each. `values` is `[rows, variables]`; it and `depths` have NaN for none.

    `counts` is how many samples a row averages or, in a full digest, its sample's serial number.
    """

    stamps: Floats
    cells: Floats
    depths: Floats
    counts: Floats
    values: Floats

    def rows(self, chosen: Any) -> "Records":
        return Records(*(column[chosen] for column in self))


def encode(
    records: Records,
    sites: Sequence[Site],
    name: str,
    in_steps: bool,
    is_full: bool,
    start: float | None = None,
) -> bytes:
    has_depth, has_count = np.isfinite(records.depths).any(), (records.counts != 1).any()
    flags = _IN_STEPS * in_steps | _HAS_DEPTH * has_depth | _HAS_COUNT * has_count
    present = [at for at in range(len(sites)) if np.isfinite(records.values[:, at]).any()]
    head = bytearray([VERSION << 4 | flags | _IS_FULL * is_full, *_site_tag(sites[0])])
    head += bytes([len(present) << 5 | len(name.encode())]) + name.encode()
    head += _varint(count := len(records.stamps))
    bits = [np.zeros((count, 0), np.uint8)]

    def put(numbers: Floats, span_bits: int | None = None) -> None:
        known = np.isfinite(numbers)
        if span_bits is not None:
            size = abs(numbers[known]).max()
            span = max(np.ptp(numbers[known]), size / 64, 1e-12)
            exponent = math.ceil(math.log2(span)) - span_bits
            head.extend(exponent.to_bytes(1, "little", signed=True))
            numbers = numbers / 2.0**exponent
        whole, has_gaps = np.round(np.where(known, numbers, 0)).astype(np.int64), not known.all()
        base = int(whole[known].min()) - has_gaps
        offsets = np.where(known, whole - base, 0)
        width = int(offsets.max()).bit_length()
        head.extend(_varint(2 * base if base >= 0 else -2 * base - 1))
        head.extend([width | _HAS_GAPS * has_gaps] * (count > 1))
        bits.append((offsets[:, None] >> np.arange(width) & 1).astype(np.uint8))

    ending = b""
    if count:
        ticks = _TICKS_A_SECOND if is_full and not in_steps else 1
        put(records.stamps * ticks)
        if start is not None:
            earliest = np.round(records.stamps.min() * ticks) / ticks
            ending = _varint(max(math.ceil((earliest - start) * _TICKS_A_SECOND), 0))
        put(records.cells)
        if has_depth:
            put(records.depths, _DEPTH_BITS[is_full])
        if has_count:
            put(records.counts)
        for at in present:
            head.append(_variable_tag(sites[at]))
            put(records.values[:, at], _VALUE_BITS[is_full])
    body = bytes(head) + np.packbits(np.hstack(bits), bitorder="little").tobytes() + ending
    return body + _check(body, is_short=len(body) + 2 <= SHORT_BYTES)


def decode(data: bytes, sites: Sequence[Site]) -> tuple[str, list[dict[str, Any]]]:
    """The sender's name, and measurements for `observe`. Raises `Refused`."""
    is_short = len(data) <= SHORT_BYTES
    body = data[: -2 if is_short else -4]
    if len(body) < 5 or data[len(body) :] != _check(body, is_short):
        raise Refused("damaged_digest", "the digest is damaged: its checksum does not match")
    if (version := body[0] >> 4) != VERSION:
        raise Refused("newer_digest", f"the digest has format {version}: upgrade auvspde")
    if body[1:3] != _site_tag(sites[0]):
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


def _site_tag(site: Site) -> bytes:
    """Of the grid alone: the two ends may differ in their means, levels and steps."""
    marks = [*site.shape, *np.round([site.x[0], site.y[0], *site.spacing], 1)]
    if (located := site.georeference) is not None:
        for corner in (0, -1):
            marks += [*np.round([located.lat.flat[corner], located.lon.flat[corner] % 360], 5)]
    return _check((np.array(marks, "<f8") + 0.0).tobytes(), is_short=True)


def _variable_tag(site: Site) -> int:
    return zlib.crc32((variable_kind(site.variable) or site.variable).encode()) & 255


def are_distinct(sites: Sequence[Site]) -> bool:
    """Whether digests can tell these variables apart."""
    return len(set(map(_variable_tag, sites))) == len(sites)


def _check(body: bytes, is_short: bool) -> bytes:
    if is_short:
        return binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little")
    return zlib.crc32(body).to_bytes(4, "little")


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _read_varint(stream: io.BytesIO) -> int:
    number = 0
    for shift in range(0, 63, 7):
        more, part = divmod(stream.read(1)[0], 128)
        number |= part << shift
        if not more:
            return number
    raise ValueError

"""Measurements packed for a thin link, in version 2. docs/formats.md gives the layout."""

import binascii
import math
import string
import struct
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from auvspde import Refused, Site
from auvspde.types import Floats, Ints
from auvspde.variables import variable_key
from auvspde_service.protocol.bits import BitReader, BitWriter

VERSION = 2
MAX_RECORDS, MAX_COUNT, MAX_VARIABLES, MAX_NAME_BYTES = 2500, 255, 4, 31
MAX_WITHDRAWN, MAX_SERIAL, MISSION_BITS = 10_000, 2**31 - 1, 20
ID_PREFIX = "digest-"
# An acoustic message has room only for a short check, and for its origin in whole seconds.
SHORT_BYTES = 64

_IS_SHORT, _IS_FULL = 8, 4
_NO_ORIGIN, _ROUGH_ORIGIN, _WHOLE_ORIGIN, _FLOAT_ORIGIN = range(4)
# Whole seconds count from before 1970, where a clock that was reset may put its origin.
_EPOCH = -(2**28)
_ALPHABET = string.ascii_letters + string.digits + "-_"
_USUAL_VARIABLES = "salinity", "temperature"
_TAG_BITS, _SHORT_SITE_BITS, _LONG_SITE_BITS = 24, 12, 24
_MOST_SECONDS = 1e11
# The usual power of two, and the order of the first number's code.
_DEPTH_CODE, _VALUE_CODE = (-1, 5), (-4, 9)


class Heading(NamedTuple):
    """Who sends, and how its clock stands. `present` is in mission time."""

    source: str
    mission: int
    origin: float | None
    resets: int
    present: float
    is_origin_exact: bool = True


class Withdrawn(NamedTuple):
    """All the samples of a variable, by its index, from one serial number to another."""

    variable: int
    first: int
    last: int


class Records(NamedTuple):
    """Each averages its sender's samples from serial number `first` to `last`, in that order.

    `seconds` is mission time. `values` is `[records, variables]`; it and `depth` are NaN for none.
    """

    first: Ints
    last: Ints
    seconds: Floats
    ix: Ints
    iy: Ints
    depth: Floats
    samples: Ints
    values: Floats

    def rows(self, chosen: Any) -> "Records":
        return Records(*(column[chosen] for column in self))


class Digest(NamedTuple):
    """In a full one, each record is one sample."""

    heading: Heading
    withdrawn: Sequence[Withdrawn]
    records: Records
    is_full: bool


class Precision(NamedTuple):
    """A time is a multiple of `2**tick`. The others are the bits that span a column."""

    tick: int
    depth: int
    value: int
    significant: int
    """However narrow a column's span, its values get no more bits than this."""


def encode(digest: Digest, sites: Sequence[Site], precision: Precision, is_short: bool) -> bytes:
    heading, withdrawn, records, is_full = digest
    bits, site_bits = BitWriter(), _SHORT_SITE_BITS if is_short else _LONG_SITE_BITS
    bits.fixed(_site_tag(sites[0], site_bits), site_bits)
    bits.fixed(heading.mission, MISSION_BITS)
    _put_name(bits, heading.source)
    origin_kind = _put_origin(bits, heading.origin, may_round=is_short and not is_full)
    bits.natural(heading.resets)
    has_values = np.isfinite(records.values).any(axis=0)
    named = {*np.flatnonzero(has_values).tolist(), *(span.variable for span in withdrawn)}
    variables = _put_variables(bits, {variable_key(sites[each].variable): each for each in named})
    bits.natural(len(withdrawn))
    for span in withdrawn:
        bits.fixed(variables.index(span.variable), (len(variables) - 1).bit_length())
        bits.natural(span.first, 10)
        bits.natural(span.last - span.first)

    bits.signed(precision.tick - 4, 2)
    ticks = np.round(np.append(records.seconds, heading.present) / 2.0**precision.tick)
    *ticks, present = ticks.astype(np.int64).tolist()
    bits.natural(len(ticks), 1)
    bits.signed(present - (ticks[-1] if ticks else 0), 2)
    if ticks:
        bits.column(ticks, 10)
        _put_records(bits, records, is_full)
        _put_reals(bits, records.depth, precision.depth, precision.depth, *_DEPTH_CODE)
        for variable in variables:
            _put_reals(bits, records.values[:, variable], *precision[2:], *_VALUE_CODE)

    first = bytes([VERSION << 4 | _IS_SHORT * is_short | _IS_FULL * is_full | origin_kind])
    body = bits.to_bytes()
    return first + check(first + body, is_short) + body


def decode(data: bytes, sites: Sequence[Site]) -> Digest:
    """Its variables are those of `sites`; any others are left out. Raises `Refused`."""
    first, is_short = data[:1], bool(data and data[0] & _IS_SHORT)
    start = 3 if is_short else 5
    body = data[start:].rstrip(b"\0")
    if not body or data[1:start] != check(first + body, is_short):
        raise Refused("damaged_digest", "the digest is damaged: its checksum does not match")
    if (version := data[0] >> 4) != VERSION:
        raise Refused("newer_digest", f"the digest has format {version}: upgrade auvspde")
    bits, site_bits = BitReader(body), _SHORT_SITE_BITS if is_short else _LONG_SITE_BITS
    if bits.fixed(site_bits) != _site_tag(sites[0], site_bits):
        raise Refused("other_site", "the digest is for another site: its sender has another grid")
    try:
        return _read(bits, data[0], sites)
    except Refused:
        raise
    except (ValueError, IndexError, OverflowError):
        raise Refused("damaged_digest", "the digest is damaged: its parts do not add up") from None


def are_distinct(sites: Sequence[Site]) -> bool:
    """Whether digests can tell these variables apart."""
    return len({_variable_tag(variable_key(site.variable)) for site in sites}) == len(sites)


def check(content: bytes, is_short: bool) -> bytes:
    if is_short:
        return binascii.crc_hqx(content, 0xFFFF).to_bytes(2, "little")
    return zlib.crc32(content).to_bytes(4, "little")


def grid_marks(site: Site) -> bytes:
    """Of the grid alone: the two ends may differ in their means, levels and steps."""
    marks = [*site.shape, *np.round([site.x[0], site.y[0], *site.spacing], 1)]
    if (located := site.georeference) is not None:
        for corner in (0, -1):
            marks += [*np.round([located.lat.flat[corner], located.lon.flat[corner] % 360], 5)]
    return (np.array(marks, "<f8") + 0.0).tobytes()


def _read(bits: BitReader, flags: int, sites: Sequence[Site]) -> Digest:
    mission, source = bits.fixed(MISSION_BITS), _get_name(bits)
    origin, resets = _get_origin(bits, flags & 3), bits.natural()
    mapped = {_variable_tag(variable_key(site.variable)): index for index, site in enumerate(sites)}
    variables = [mapped.get(tag) for tag in _get_variables(bits)]
    withdrawn = []
    for _ in range(_at_most(MAX_WITHDRAWN, bits.natural())):
        variable, first = variables[bits.fixed((len(variables) - 1).bit_length())], bits.natural(10)
        last = _at_most(MAX_SERIAL, first + bits.natural())
        withdrawn += [] if variable is None else [Withdrawn(variable, first, last)]

    tick, count = 2.0 ** (bits.signed(2) + 4), _at_most(MAX_RECORDS, bits.natural(1))
    lead, ticks = bits.signed(2), bits.column(count, 10) if count else []
    seconds = tick * np.array([*ticks, lead + (ticks[-1] if ticks else 0)], float)
    is_full, values = bool(flags & _IS_FULL), np.full((count, len(sites)), np.nan)
    firsts, lasts, ix, iy, samples = _get_records(bits, count, is_full)
    depth = _get_reals(bits, count, *_DEPTH_CODE)
    for variable in variables:
        column = _get_reals(bits, count, *_VALUE_CODE)
        if variable is not None:
            values[:, variable] = column
    is_in_time = ((seconds >= 0) & (seconds + abs(origin or 0) <= _MOST_SECONDS)).all()
    if not (bits.is_at_end and is_in_time):
        raise ValueError
    if variables and all(variable is None for variable in variables):
        raise Refused("unknown_variable", "the digest has no variable that this daemon maps")
    heading = Heading(source, mission, origin, resets, seconds[-1], flags & 3 != _ROUGH_ORIGIN)
    records = Records(firsts, lasts, seconds[:-1], ix, iy, depth, samples, values)
    return Digest(heading._replace(present=float(heading.present)), withdrawn, records, is_full)


def _put_records(bits: BitWriter, records: Records, is_full: bool) -> None:
    bits.column(records.first.tolist(), 13)
    if not is_full:
        bits.column((records.last - records.first).tolist(), 3)
    bits.column(records.ix.tolist(), 5)
    bits.column(records.iy.tolist(), 5)
    bits.column((records.samples - 1).tolist(), 0)


def _get_records(bits: BitReader, count: int, is_full: bool) -> tuple[Ints, ...]:
    def column(order: int) -> Ints:
        return np.array(bits.column(count, order) if count else [], np.int64)

    first = column(13)
    last = first if is_full else first + column(3)
    ix, iy, samples = column(5), column(5), column(0) + 1
    if not ((first > 0) & (first <= last) & (last <= MAX_SERIAL)).all():
        raise ValueError
    return first, last, ix, iy, samples


def _put_reals(
    bits: BitWriter, numbers: Floats, span_bits: int, most_bits: int, usual_power: int, order: int
) -> None:
    """Which are there, and then those as multiples of a power of two."""
    is_known = np.isfinite(numbers)
    bits.natural(0 if is_known.all() else 2 if is_known.any() else 1)
    if not is_known.any():
        return
    if not is_known.all():
        for flag in is_known.tolist():
            bits.fixed(flag, 1)
    known = numbers[is_known]
    unit = max(np.ptp(known) / 2**span_bits, abs(known).max() / 2**most_bits, 1e-300)
    power = math.ceil(math.log2(unit))
    multiples = np.round(known / 2.0**power).astype(np.int64)
    # Sensors' own numbers are often shorter than the precision allows.
    combined = int(np.bitwise_or.reduce(multiples))
    spare = (combined & -combined).bit_length() - 1
    bits.signed(power + spare - usual_power if combined else 0, 1)
    bits.column((multiples >> max(spare, 0)).tolist(), order, is_signed=True)


def _get_reals(bits: BitReader, count: int, usual_power: int, order: int) -> Floats:
    numbers = np.full(count, np.nan)
    if not count or (kind := bits.natural()) == 1:
        return numbers
    is_known = np.array([not kind or bits.fixed(1) for _ in range(count)], bool)
    unit = 2.0 ** (bits.signed(1) + usual_power)
    numbers[is_known] = unit * np.array(bits.column(is_known.sum(), order, is_signed=True), float)
    return numbers


def _put_name(bits: BitWriter, name: str) -> None:
    is_plain = len(name) <= 8 and set(name) <= set(_ALPHABET)
    codes = [_ALPHABET.index(letter) for letter in name] if is_plain else list(name.encode())
    bits.fixed(is_plain, 1)
    bits.fixed(len(codes) - 1, 3 if is_plain else 5)
    for code in codes:
        bits.fixed(code, 6 if is_plain else 8)


def _get_name(bits: BitReader) -> str:
    if bits.fixed(1):
        return "".join(_ALPHABET[bits.fixed(6)] for _ in range(bits.fixed(3) + 1))
    if not (name := bytes(bits.fixed(8) for _ in range(bits.fixed(5) + 1)).decode()).isprintable():
        raise ValueError
    return name


def _put_origin(bits: BitWriter, origin: float | None, may_round: bool) -> int:
    if origin is None:
        return _NO_ORIGIN
    whole = round(origin)
    if (may_round or whole == origin) and 0 <= whole - _EPOCH < 2**32:
        bits.fixed(whole - _EPOCH, 32)
        return _WHOLE_ORIGIN if whole == origin else _ROUGH_ORIGIN
    bits.fixed(int.from_bytes(struct.pack(">d", origin), "big"), 64)
    return _FLOAT_ORIGIN


def _get_origin(bits: BitReader, kind: int) -> float | None:
    if kind == _FLOAT_ORIGIN:
        return float(struct.unpack(">d", bits.fixed(64).to_bytes(8, "big"))[0])
    return None if kind == _NO_ORIGIN else float(bits.fixed(32) + _EPOCH)


def _put_variables(bits: BitWriter, indices: dict[str, int]) -> list[int]:
    """Returns their indices in the order written."""
    usual = [key for key in _USUAL_VARIABLES if key in indices]
    others = sorted(indices.keys() - set(usual))
    for key in _USUAL_VARIABLES:
        bits.fixed(key in indices, 1)
    bits.natural(len(others))
    for key in others:
        bits.fixed(_variable_tag(key), _TAG_BITS)
    return [indices[key] for key in (*usual, *others)]


def _get_variables(bits: BitReader) -> list[int]:
    usual = [_variable_tag(key) for key in _USUAL_VARIABLES if bits.fixed(1)]
    return usual + [bits.fixed(_TAG_BITS) for _ in range(_at_most(MAX_VARIABLES, bits.natural()))]


def _at_most(limit: int, number: int) -> int:
    if number > limit:
        raise ValueError
    return number


def _site_tag(site: Site, width: int) -> int:
    return zlib.crc32(grid_marks(site)) % 2**width


def _variable_tag(key: str) -> int:
    return zlib.crc32(key.encode()) % 2**_TAG_BITS

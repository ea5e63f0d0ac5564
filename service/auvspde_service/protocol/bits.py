"""Whole numbers in a stream of bits. docs/formats.md describes the codes."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

_ORDER_BITS, _CONSTANT, _LONGEST = 6, 63, 64


class BitWriter:
    def __init__(self) -> None:
        self._parts: list[str] = []

    def fixed(self, number: int, width: int) -> None:
        self._parts.append(f"{number:0{width}b}" if width else "")

    def natural(self, number: int, order: int = 0) -> None:
        """The exponential Golomb code: short below `2**order`, and two bits more each doubling."""
        shifted = number + (1 << order)
        self.fixed(shifted, 2 * shifted.bit_length() - order - 1)

    def signed(self, number: int, order: int = 0) -> None:
        self.natural(_folded(number), order)

    def column(self, numbers: Sequence[int], order: int, is_signed: bool = False) -> None:
        """The first in a code of this `order`, and then the changes in whichever suits them."""
        self.natural(_folded(numbers[0]) if is_signed else numbers[0], order)
        if not (changes := [_folded(after - before) for before, after in pairwise(numbers)]):
            return
        if not any(changes):
            self.fixed(_CONSTANT, _ORDER_BITS)
            return
        typical = sorted(changes)[len(changes) // 2].bit_length()
        orders = {0, *range(max(typical - 2, 0), typical + 2)}
        best = min(sorted(orders), key=lambda each: _length(changes, each))
        self.fixed(best, _ORDER_BITS)
        for change in changes:
            self.natural(change, best)

    def to_bytes(self) -> bytes:
        """Without the zero bytes at its end, which a reader supplies."""
        text = "".join(self._parts)
        text += "0" * (-len(text) % 8)
        return int(text, 2).to_bytes(len(text) // 8, "big").rstrip(b"\0")


class BitReader:
    """Raises `ValueError` on what no writer makes."""

    def __init__(self, data: bytes) -> None:
        self._text, self._position = f"{int.from_bytes(data, 'big'):0{8 * len(data)}b}", 0

    @property
    def is_at_end(self) -> bool:
        return "1" not in self._text[self._position :]

    def fixed(self, width: int) -> int:
        text = self._text[self._position : self._position + width]
        self._position += width
        return int(text.ljust(width, "0") or "0", 2)

    def natural(self, order: int = 0) -> int:
        zeros = self._text.index("1", self._position, self._position + _LONGEST) - self._position
        return self.fixed(2 * zeros + order + 1) - (1 << order)

    def signed(self, order: int = 0) -> int:
        return _unfolded(self.natural(order))

    def column(self, count: int, order: int, is_signed: bool = False) -> list[int]:
        first = self.signed(order) if is_signed else self.natural(order)
        if count == 1 or (order := self.fixed(_ORDER_BITS)) == _CONSTANT:
            return [first] * count
        return list(accumulate((self.signed(order) for _ in range(count - 1)), initial=first))


def _folded(number: int) -> int:
    return 2 * number if number >= 0 else -2 * number - 1


def _unfolded(number: int) -> int:
    return number >> 1 ^ -(number & 1)


def _length(numbers: Sequence[int], order: int) -> int:
    return sum(2 * (number + (1 << order)).bit_length() - order - 1 for number in numbers)

"""Every public name says what it is, and every call what it returns."""

import inspect
import re
from functools import cached_property

from tests import surface

PROPERTIES = property, cached_property
METHODS = classmethod, staticmethod, type(lambda: None)


def members(kind):
    """The public methods and properties of a class, with those that it inherits from ours."""
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = vars(owner)[name]
        is_ours = owner.__module__.startswith((__name__, "auvspde"))
        if is_ours and name[0] != "_" and isinstance(member, PROPERTIES + METHODS):
            yield name, getattr(member, "__func__", member)


def is_documented(thing):
    """A class or property names what it holds. A call with a result must say "Returns"."""
    text = thing.__doc__ or ""
    if inspect.isclass(thing):
        # A dataclass or named tuple without a docstring is given its signature as one.
        return bool(text) and not text.startswith(f"{thing.__name__}(")
    if isinstance(thing, PROPERTIES) or inspect.signature(thing).return_annotation is None:
        return bool(text)
    return bool(re.search(r"\b(Returns|Yields)\s+\S", text))


def undocumented(things):
    found = dict(things)
    for name, thing in things.items():
        if inspect.isclass(thing):
            found |= {f"{name}.{key}": member for key, member in members(thing)}
    return {name for name, thing in found.items() if not is_documented(thing)}


def test_every_public_name_says_what_it_returns():
    missing = set()
    for module in surface.public_modules():
        missing |= undocumented({name: getattr(module, name) for name in module.__all__})
    assert not missing


def test_the_check_finds_what_is_missing():
    class Base:
        def inherited(self) -> None: ...

    class Example(Base):
        @cached_property
        def bare(self) -> int: ...

        @classmethod
        def vague(cls) -> int:
            """Count the cells."""

        def clear(self) -> int:
            """Returns the number of cells."""

    missing = {"Example", "Example.inherited", "Example.bare", "Example.vague"}
    assert undocumented({"Example": Example}) == missing

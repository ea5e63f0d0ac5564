"""What a variable's name says about it."""

from auvspde.units import key_of

# Without case or punctuation.
NAMES = {
    "salinity": (
        "salinity seawatersalinity seawaterpracticalsalinity seasurfacesalinity practicalsalinity "
        "psal sal salt so sos"
    ),
    "temperature": (
        "temperature seawatertemperature watertemperature temp thetao tos sst "
        "seawaterpotentialtemperature seasurfacetemperature"
    ),
}


def variable_kind(name: str) -> str | None:
    """`salinity` or `temperature`, if the name is one of theirs."""
    return next((kind for kind, names in NAMES.items() if key_of(name) in names.split()), None)


def usual_range(name: str) -> tuple[float, float] | None:
    """What a working sensor can read in the sea, where the name settles that."""
    return (0.0, 45.0) if variable_kind(name) == "salinity" else None


def usual_units(name: str) -> str:
    """Those that logs are read in, or nothing where the name does not settle them."""
    return {"salinity": "psu", "temperature": "degC"}.get(variable_kind(name) or "", "")

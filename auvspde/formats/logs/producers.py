"""What is known about each producer of logs. Names are without case or punctuation."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Producer:
    """`mark` is a pattern that is found in the names of its columns or in its signature."""

    name: str = ""
    mark: str = ""
    names: Mapping[str, str] = field(default_factory=dict)
    """For a role or a variable, the columns to prefer, in order."""
    units: Mapping[str, str] = field(default_factory=dict)
    """For columns that state none."""
    vertical: tuple[str, str] = ("depth", "pressure")
    date_order: Literal["dmy", "mdy"] | None = None
    pressure: Literal["gauge", ""] = ""
    """`gauge` if its pressures never include the air's."""
    is_interleaved: bool = False
    """Each sensor writes rows of its own, so a row without the variable has lost nothing."""
    is_glider: bool = False
    """It is slow, and may go for hours between positions."""
    repeats_fixes: bool = False
    """Under water it may write its last fix again and again, although it never stands still."""
    clock_may_be_unset: bool = False
    """Its rows are stamped 1970 until the clock is set."""
    zero_is_missing: bool = False
    """A sensor that is absent or not yet running reads exactly 0."""
    advice: str = ""
    """For a file that lacks a position or the variable."""


_PLAIN_SENSORS = {name: name for name in ("salinity", "temperature", "conductivity")}

PRODUCERS = (
    Producer(
        "OceanGliders OG1",
        r"\bog-?1\b|\bnmeasurements\b",
        {
            "time": "time",
            "lat": "latitude latitudegps",
            "lon": "longitude longitudegps",
            "salinity": "psal",
            "temperature": "temp",
            "conductivity": "cndc",
        },
        pressure="gauge",
        is_glider=True,
    ),
    Producer(
        "IOOS glider",
        r"ioos.glider|\bpreciselat\b",
        # Beside these, ERDDAP has one time and position for each whole profile.
        {
            "time": "precisetime time",
            "lat": "preciselat lat latitude",
            "lon": "preciselon lon longitude",
            **_PLAIN_SENSORS,
        },
        pressure="gauge",
        is_glider=True,
    ),
    Producer(
        "Seaglider",
        r"\b(sg|ctd)datapoint\b",
        # `time` and `depth` are the vehicle's, and these are moved to where the CTD is.
        {
            "time": "ctdtime",
            "depth": "ctddepth",
            "pressure": "ctdpressure",
            **_PLAIN_SENSORS,
        },
        pressure="gauge",
        is_glider=True,
    ),
    Producer(
        "Saildrone",
        r"saildrone|\b(sal|tempctd|tempsbe37)(sbe37|rbr)?mean\b",
        {
            "salinity": "salsbe37mean salmean salrbrmean",
            "temperature": "tempsbe37mean tempctdmean tempctdrbrmean tempdepthhalfmetermean",
        },
    ),
    Producer(
        "Slocum glider",
        r"\b(sci)?mpresenttime\b",
        # m_lat is dead reckoning, which GPS corrects at the surface. m_water_depth is the bed's.
        {
            "time": "time mpresenttime scimpresenttime",
            "lat": "latitude lat mlat mgpslat",
            "lon": "longitude lon mlon mgpslon",
            "depth": "depth mdepth",
            "pressure": "pressure sciwaterpressure scirbrctdseapressure00 mpressure",
            "salinity": "salinity scirbrctdsalinity00",
            "temperature": "temperature sciwatertemp scirbrctdtemperature00",
            "conductivity": "conductivity sciwatercond scirbrctdconductivity00",
        },
        {"sciwaterpressure": "bar", "mpressure": "bar", "sciwatercond": "S/m"},
        vertical=("pressure", "depth"),
        pressure="gauge",
        is_interleaved=True,
        is_glider=True,
        clock_may_be_unset=True,
        zero_is_missing=True,
        advice="join the flight and science files with dba_merge first",
    ),
    Producer(
        "SeaExplorer payload",
        r"\bpldrealtimeclock\b",
        {
            "time": "pldrealtimeclock",
            "lat": "navlatitude",
            "lon": "navlongitude",
            "depth": "navdepth",
            "pressure": "legatopressure gpctdpressure",
            "salinity": "legatosalinity gpctdsalinity",
            "temperature": "legatotemperature gpctdtemperature",
            "conductivity": "legatoconductivity gpctdconductivity",
        },
        {"legatoconductivity": "mS/cm", "gpctdconductivity": "S/m"},
        date_order="dmy",
        pressure="gauge",
        repeats_fixes=True,
        is_interleaved=True,
        is_glider=True,
        clock_may_be_unset=True,
    ),
    Producer(
        "SeaExplorer navigation",
        r"\bnavstate securitylevel\b",
        {"temperature": "none"},
        date_order="dmy",
        advice="its Temperature is the hull's, and the sea's is in the pld1 file",
    ),
    Producer(
        "Iver or EcoMapper",
        r"\bdfsdepth\b|\bdtbheight\b",
        # DFS is depth from the surface. The other depths are goals, the bed's or the sonde's.
        {
            "time": "time timehhmmss",
            "date": "date datemdy",
            "depth": "dfsdepth",
            "salinity": "ctdsalinity salinity ysisal sal",
            "temperature": "ctdtemperature temperature ysitemp temp",
        },
        date_order="mdy",
        zero_is_missing=True,
    ),
    Producer(
        "Sea-Bird",
        r"^cnv\b",
        {"depth": "depth", "pressure": "pressure", **_PLAIN_SENSORS},
        pressure="gauge",
        advice="a position may stand in the header, as in '** Latitude: 63 26.4 N'",
    ),
    Producer(
        mark=r"^rosbag\b",
        is_interleaved=True,
        advice="a bag's columns are TOPIC.FIELD, for each topic whose message type is defined",
    ),
)


def find_producer(signature: str, keys: Iterable[str]) -> Producer:
    """One with no name and no habits, if the file is none of theirs."""
    text = " ".join([signature.lower(), *keys])
    return next((at for at in PRODUCERS if re.search(at.mark, text)), Producer())

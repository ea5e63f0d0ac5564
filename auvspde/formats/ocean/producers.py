"""What particular ocean models call things, where their files do not say it in CF's words."""

import re
from typing import Any

from auvspde.formats.ocean.files import attribute


def _any_of(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


TIME = _any_of(r"t|mt|(\w+_)?times?(_counter|_centered|_instant|\d)?")
VERTICAL = _any_of(
    r"s_rho|s_w|sc_[rw]|depth\w*|n?z[ctuvw]?|z_[lt]|zax|st_ocean|(nav_|n)?lev(el)?s?|\w*layers?"
    r"|sig(ma|lay|lev)\w*|altitude|elevation|n?k|kmax\w*|k_lyr"
)
ALONG_X = _any_of(
    r"xc?|n?i|ni_\w|nx|mc?|xic?(_\w+)?|r?lon(gitude)?|\w+_x_coordinate|grid_longitude"
)
ALONG_Y = _any_of(r"yc?|n?j|nj_\w|ny|nc?|etac?(_\w+)?|r?lat(itude)?|\w+_y_coordinate|grid_latitude")
MESH = _any_of(r"\w*(nodes?|faces?)|nele|n?elem\w*|nflowelem|n?cells?")

LATITUDE = _any_of(r"(nav_|geo_?|[tuvx]_?)?lat(itude|c)?(_\w+)?|gphi[tuv]")
LONGITUDE = _any_of(r"(nav_|geo_?|[tuvx]_?)?lon(g|gitude|c)?(_\w+)?|glam[tuv]")
X_METRES = _any_of(r"x[cz]?(_rho|_[uv])?|projection_x_coordinate")
Y_METRES = _any_of(r"y[cz]?(_rho|_[uv])?|projection_y_coordinate")

# For each of CF's formula terms: ROMS and CROCO, then MARS, GETM, NEMO, NOAA and Delft3D.
TERMS = {
    "s": ("s_rho", "sc_r", "sc_rho", "SIG", "SIG_LYR"),
    "c": ("Cs_r", "Cs_rho", "Csu_sig"),
    "eta": ("zeta", "XE", "elev", "ssh", "zos", "sossheig", "S1"),
    "depth": ("h", "H0", "bathymetry", "deptho", "depth", "DPS0"),
    "depth_c": ("hc",),
    "a": ("theta_s", "theta"),
    "b": ("theta_b", "b"),
}
W_TERMS = TERMS | {"s": ("s_w", "sc_w"), "c": ("Cs_w",)}
STANDARD_TERMS = {"eta": "sea_surface_(height|elevation)", "depth": "(model_)?sea_floor_depth"}
LEVEL_DEPTHS = _any_of(r"depth[tuv]?|z|gdept_1d|zk_lyr")
TWIN_LEVELS = {"KMAXOUT_RESTR": "K_LYR"}
LEVEL_HEIGHTS = _any_of(r"z_rho|zcc?|zct|z|depth|gdept(_0)?|altitude|height")
THICKNESS = _any_of(r"hn?|hmean|e3t|thkcello|cell_thickness")

# A mask of the sea has no other words in its name than these; `river_mask` is something else.
SEA_MASK = _any_of(
    r"(land|sea|ocean|water|wet|dry|binary|rho|grid|[tuvhc]|[23]d|_)*mask"
    r"(land|sea|ocean|water|wet|dry|rho|[tuvhc]|[23]d|_)*|lsm|wet|kcs|kfs"
)
ONE_AT_SEA = _any_of(
    r"(wetdry_)?mask_(rho|u|v)|[tuv]_?mask|(sea|ocean|water|wet)_?(binary_)?mask|wet|k[cf]s"
)
ONE_ON_LAND = _any_of(r"(land|dry)_?(binary_)?mask|mask_?land")

COMPASS_CURRENTS = (
    ("u_eastward", "v_northward"),
    ("u_sur_eastward", "v_sur_northward"),
    ("water_u", "water_v"),
    ("uurot", "vvrot"),
)
GRID_CURRENTS = (
    ("vozocrtx", "vomecrty"),
    ("uoce", "voce"),
    ("UZ", "VZ"),
    ("uu", "vv"),
    ("U1", "V1"),
    ("u_sur", "v_sur"),
)
PLAIN_CURRENTS = (("u", "v"), ("uo", "vo"))

# GETM's `u` is "int. zonal vel.", and the Baltic's `sob` has the standard name of `so`.
_NO_LAYER = _any_of(
    r"(depth|vertical(ly)?).(mean|average|integrated)|barotropic|\bint\. |bottom|sea.?(floor|bed)"
)


def is_no_layer(name: str, array: Any) -> bool:
    """Whether a variable is a mean over the whole depth, or lies along the floor."""
    words = name, attribute(array, "standard_name"), attribute(array, "long_name")
    return _NO_LAYER.search(" ".join(words)) is not None


def point_of(name: str) -> str:
    """Where on a staggered grid a mask or a position belongs: `u`, `v`, `f` (corners) or `t`."""
    pattern = r"([uvf])_?(?:mask|lat|long?)|\w+_([uvf]|psi)|(?:gphi|glam)([uvf])"
    found = re.fullmatch(pattern, name.lower())
    return "".join(filter(None, found.groups())).replace("psi", "f") if found else "t"


def is_getm(dataset: Any) -> bool:
    return "vert_cord" in dataset.variables or {"bathymetry", "elev"} <= set(dataset.variables)


def top_is_last(dataset: Any, dim: str) -> bool | None:
    """Which way a known model numbers its levels."""
    if dim in ("s_rho", "s_w") or is_getm(dataset):
        return True
    delft3d = attribute(dataset, "LAYER_MODEL").upper()
    return delft3d.startswith("Z") if delft3d else None


def roms_transform(dataset: Any) -> int | None:
    """CROCO and UCLA's ROMS may name their transform in a global attribute alone."""
    return {"NEW": 2, "SM09": 2, "OLD": 1, "SH94": 1}.get(attribute(dataset, "VertCoordType"))

"""A page on loopback that follows a running daemon. It only reads."""

import json
import threading
from datetime import UTC, datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from matplotlib.axes import Axes

from auvspde import Georeference, Refused, Site
from auvspde.plots.fading import fading_rule, opacity
from auvspde.plots.maps import (
    depth_label,
    draw_graticule,
    draw_map,
    draw_track,
    literal,
    map_figure,
    shown_range,
)
from auvspde_service.client import Client, FieldReply, NoReply
from auvspde_service.report.knowledge import relative_error
from auvspde_service.report.pictures import figure_png

_POLICY = (
    "default-src 'none'; img-src data:; connect-src 'self'; "
    "script-src 'unsafe-inline'; style-src 'unsafe-inline'"
)
# Bright, to stand out from the maps. Further tracks take them again, with another marker.
_COLOURS = "white", "#ff8c00", "#ff4fd8", "#00e5ff", "#ffe600", "#e01010", "#60ff60", "#909090"
_MARKERS = "os^Dv"


class View:
    """What the page shows. The maps are drawn anew only when they have changed."""

    def __init__(self, client: Client) -> None:
        self._client, self._lock = client, threading.Lock()
        self._drawn: tuple[object, dict[str, str | None]] = None, {}

    def state(self, variable: str | None, level: int) -> dict[str, Any]:
        with self._lock:
            self._client.variable = variable
            try:
                return self._state(self._status(), level)
            except NoReply:
                return {"trouble": f"The daemon at {self._client.endpoint} does not answer."}
            except Refused as refusal:
                return {"trouble": f"The daemon refused: {refusal}."}

    def _status(self) -> dict[str, Any]:
        try:
            return self._client.status()
        except Refused as refusal:
            if refusal.reason != "unknown_variable":
                raise
        # The daemon was started anew, with other variables.
        self._client.variable = None
        return self._client.status()

    def _state(self, status: dict[str, Any], level: int) -> dict[str, Any]:
        depths, health = status.get("depths", []), status["health"]
        level = min(max(level, 0), max(len(depths) - 1, 0))
        field, tracks = self._client.field(), self._client.request("tracks")["tracks"]
        # A shore's maps can change while all its counts stand still, so compare the maps.
        content = [field["mean"].tobytes(), field["variance"].tobytes(), field.get("informed")]
        version = status["emulator"], status["variable"], status["name"], level, content, tracks
        if version != self._drawn[0]:
            self._drawn = version, self._maps(status, level, field, tracks)
        ages = [
            f"{name}: taken {_time(source['last_time'])}, heard {_age(source['age_seconds'])}"
            + (" (silent)" if source.get("silent") else "")
            for name, source in status["sources"].items()
        ]
        if (own := health["measurement_age_seconds"]) is not None or not ages:
            ages.insert(0, f"{status['name']} (this daemon): accepted {_age(own)}")
        when = f"step {field['step']}, begun {_time(field['time'])}"
        return {
            "variables": status["variables"],
            "variable": status["variable"],
            "level": level,
            "levels": [depth_label(depth) for depth in depths],
            "caption": f"{when}; {status['accepted']:,} samples",
            "ages": ages,
            "warnings": health["warnings"],
            **self._drawn[1],
        }

    def _maps(
        self, status: dict[str, Any], level: int, field: FieldReply, tracks: list[dict[str, Any]]
    ) -> dict[str, str | None]:
        reply = self._client.site()
        water = reply["water"].reshape(-1, len(reply["y"]), len(reply["x"]))
        mean, variance = (
            each.reshape(water.shape)[level] for each in (field["mean"], field["variance"])
        )
        if np.isnan(mean).all():
            return {"maps": None, "notes": ""}
        located = Georeference(reply["lat"], reply["lon"]) if "lat" in reply else None
        labels = {"variable": status["variable"], "units": status["units"]}
        blank = np.where(water[0], 0.0, np.nan)
        site = Site(reply["x"], reply["y"], blank, 1.0, georeference=located, **labels)
        figure, panels = map_figure(site, 2, 2)
        depth = f" at {depth_label(status['depths'][level])}" if "depths" in status else ""
        shares, notes = np.ones(mean.shape), ""
        # A daemon of an earlier release does not say how much its water varies.
        if (anomaly := reply.get("anomaly_variance")) is not None:
            scales = field["variance_scale"], field.get("level_scales")
            error = relative_error(field["variance"], anomaly, *scales).reshape(water.shape)[level]
            shares, notes = opacity(error, reply["has_mean"]), fading_rule(reply["has_mean"])
        title, is_informed = f"Mean {site.variable}{depth}", field.get("informed", True)
        limits = shown_range(mean, is_informed * np.sqrt(variance), shares)
        draw_map(panels[0], site, mean, title, limits=limits, opacity=shares)
        title = "Standard deviation" + ("" if is_informed else ", with no units yet")
        draw_map(panels[1], site, np.sqrt(variance), title, "sd")
        draw_graticule(panels[0], site)
        _draw_tracks(panels, site, tracks, status["name"])
        return {"maps": figure_png(figure), "notes": notes}


def _draw_tracks(
    panels: list[Axes], site: Site, tracks: list[dict[str, Any]], own_name: str
) -> None:
    dots, names = [], []
    for number, track in enumerate(tracks):
        ix, iy = np.transpose(track["cells"])
        turn, colour = divmod(number, len(_COLOURS))
        for panel in panels:
            dot = draw_track(
                panel, site, np.column_stack([site.x[ix], site.y[iy]]), _COLOURS[colour]
            )[-1]
            dot.set_marker(_MARKERS[turn % len(_MARKERS)])
        dots.append(dot)
        # A legend leaves out a label that begins with an underscore.
        names.append(" " + literal(track["source"] or own_name))
    if dots:
        panels[0].figure.legend(dots, names, loc="outside lower center", ncols=4, frameon=False)


def _age(seconds: float | None) -> str:
    return "nothing since the daemon started" if seconds is None else f"{seconds:,.0f} s ago"


def _time(seconds: float | None) -> str:
    if seconds is None or not 0 <= seconds < 1e11:
        return "at an unknown time"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def live_server(view: View, port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            address = urlsplit(self.path)
            query = dict(parse_qsl(address.query))
            # Another site's page could reach loopback under a name of its own.
            if self.headers.get("Host", "").partition(":")[0] not in ("127.0.0.1", "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
            elif address.path == "/":
                self._reply(files(__package__).joinpath("live.html").read_bytes(), "text/html")
            elif address.path == "/state" and (level := query.get("level", "0")[:3]).isdecimal():
                state = view.state(query.get("variable"), int(level))
                self._reply(json.dumps(state).encode(), "application/json")
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _reply(self, body: bytes, kind: str) -> None:
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any, **__: Any) -> None:
            """A line every two seconds would bury what matters."""

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)

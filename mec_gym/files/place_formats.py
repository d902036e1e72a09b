"""Read map and GPS formats as sheets: GPX, SUMO's XML, GeoLife's .plt and GeoJSON."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers import expat

from .delimited import DelimitedText
from .layout import Layout
from .sheets import Row, Sheet
from .text import MARKUP, MIB, suffix_of
from .timestamps import DAY

TRACK_COLUMN = "mover"  # the column that identifies the track, in the formats that have one
MAX_GEOJSON_LETTERS = 256 * MIB  # parsed, it takes ten times that
_PLT_HEADER = ["latitude", "longitude", "code", "altitude", "days", "date", "time"]
_PLT_PREAMBLE = 6  # lines
_PLT_ROW = re.compile(r",\W*\d+[-/.]\d+[-/.]\d+\W*,\W*\d+:\d")  # a date and a time
# OGC's names, and the EPSG codes of geographic systems. The few projected ones from 4000 to 4999
# have coordinates far too large for degrees.
_CRS_IN_DEGREES = re.compile(
    r"(crs:?(84h?|83|27)|^wgs ?84|(?<!\d)(4\d{3}|6318|6668|7844))$|longlat", re.IGNORECASE
)


def tracks_sheet(path: Path, text: str) -> Sheet | None:
    """The timed positions in `text`, or None if it is in none of these formats."""
    name = _format_of(path, text)
    if name == "GPX":
        return _sheet(
            name, [TRACK_COLUMN, "time", "latitude", "longitude"], _gpx(path, text, "trkpt")
        )
    if name == "SUMO's XML":
        return _sheet(name, [TRACK_COLUMN, "time (s)", "x", "y"], _sumo(path, text))
    if name == "GeoLife's .plt":
        lines = text[:MIB].split("\n", _PLT_PREAMBLE)[:_PLT_PREAMBLE]  # some files have fewer
        skipped = next((at for at, line in enumerate(lines) if _PLT_ROW.search(line)), len(lines))
        return Sheet(Layout(skipped, _PLT_HEADER, ","), DelimitedText(path, text, ",", skipped))
    if name:
        raise ValueError(f"{path}: {name} is read for sites, not for tracks")
    return None


def sites_sheet(path: Path, text: str) -> Sheet | None:
    """The positions in `text`, or None if it is in none of these formats."""
    name = _format_of(path, text)
    if name == "GeoJSON":
        return _geojson(path, text)
    if name == "GPX":
        rows = ((line, entries[2:]) for line, entries in _gpx(path, text, "wpt"))
        return _sheet(name, ["latitude", "longitude"], rows)
    if name == "SUMO's XML":
        raise ValueError(f"{path}: {name} is read for tracks, not for sites")
    return tracks_sheet(path, text)


def _sheet(name: str, header: list[str], rows: Iterator[Row]) -> Sheet:
    return Sheet(Layout(0, header), rows, format=name)


def _format_of(path: Path, text: str) -> str:
    start = text[:1000].lstrip().lower()
    if MARKUP.match(start):
        found = re.search(r"<(?:\w+:)?(gpx|fcd-export)[\s>/]", text[:MIB], re.IGNORECASE)
        return "" if not found else "GPX" if found[1].lower() == "gpx" else "SUMO's XML"
    is_json = re.match(r'\{\s*"', start)
    if suffix_of(path) == ".geojson" or (is_json and re.search('"(coordinates|features)"', text)):
        return "GeoJSON"
    is_plt = suffix_of(path) == ".plt" and start.partition("\n")[2].startswith("wgs 84")
    return "GeoLife's .plt" if is_plt or start.startswith("geolife trajectory") else ""


class _Xml:
    """An incremental XML parser. It refuses entities, so none is ever resolved."""

    def __init__(self, path: Path) -> None:
        self._path, self.parser = path, expat.ParserCreate("utf-8")
        self.parser.EntityDeclHandler = self.parser.SkippedEntityHandler = self._refuse_entity
        self._found: list[Row] = []
        self._blank_lines = 0

    def add(self, entries: list[str]) -> None:
        """Record a row, numbered by the line that is being parsed."""
        self._found.append((self._blank_lines + self.parser.CurrentLineNumber, entries))

    def rows(self, text: str, if_none: str) -> Iterator[Row]:
        """Parse `text` and yield the handlers' rows. With none, an error names `if_none`."""
        first, count = text.index("<"), 0
        self._blank_lines = text.count("\n", 0, first)
        for start in range(first, len(text), MIB):
            try:
                self.parser.Parse(text[start : start + MIB], start + MIB >= len(text))
            except expat.ExpatError as error:
                raise ValueError(
                    f"{self._path}, row {self._blank_lines + error.lineno}: the XML is damaged or "
                    f"cut short ({expat.ErrorString(error.code)})"
                ) from None
            count += len(self._found)
            yield from self._found
            self._found = []
        if not count:
            raise ValueError(f"{self._path} contains no {if_none}")

    def _refuse_entity(self, name: str, *_: Any) -> None:
        raise ValueError(f"{self._path} has the XML entity {name!r}, and entities are not read")


def _bare(name: str) -> str:
    return name.rpartition(":")[2].lower()


def _gpx(path: Path, text: str, point: str) -> Iterator[Row]:
    """The track's number, the time and the position of each element named `point`."""
    xml, open_names, tracks = _Xml(path), [""], 0
    entries: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal tracks, entries
        open_names.append(name := _bare(name))
        tracks += name == "trk"
        if name == point:
            named = {key.lower(): value for key, value in attributes.items()}
            entries = [str(tracks), "", named.get("lat", ""), named.get("lon", "")]

    def add_text(letters: str) -> None:
        if open_names[-2:] == [point, "time"]:
            entries[1] += letters

    def end(_: str) -> None:
        if open_names.pop() == point:
            xml.add(entries)

    xml.parser.StartElementHandler, xml.parser.EndElementHandler = start, end
    xml.parser.CharacterDataHandler, xml.parser.buffer_text = add_text, True
    return xml.rows(text, "waypoints (wpt) to take as sites" if point == "wpt" else "track (trk)")


def _sumo(path: Path, text: str) -> Iterator[Row]:
    """Rows for SUMO's vehicles and persons. Their ids may collide, so names include the kind."""
    xml, time = _Xml(path), ""

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal time
        if name == "timestep":
            time = attributes.get("time", "")
            if re.fullmatch(r"(\d+:){2,3}\d+(\.\d*)?", time):  # --human-readable-time
                parts = zip(time.split(":")[::-1], (1, 60, 3600, DAY), strict=False)
                time = str(sum(float(part) * seconds for part, seconds in parts))
        elif name in ("vehicle", "person"):
            track = f"{name} {attributes['id']}" if "id" in attributes else ""
            xml.add([track, time, attributes.get("x", ""), attributes.get("y", "")])

    xml.parser.StartElementHandler = start
    return xml.rows(text, "vehicle and no person")


def _geojson(path: Path, text: str) -> Sheet:
    """Each point, by the number of its feature. Any other geometry is a row with no position."""
    if len(text) > MAX_GEOJSON_LETTERS:
        raise ValueError(
            f"{path} is larger than GeoJSON's limit of {MAX_GEOJSON_LETTERS // MIB} MiB"
        )
    try:
        document = json.loads(text)
        features = document.get("features", [document])
        points = [list(_points(feature)) for feature in features]
        systems = {_crs_of(part) for part in (document, *features)} - {""}
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid GeoJSON: {error}") from None
    if not any(points):
        raise ValueError(f"{path} contains no Point or MultiPoint to take as a site")
    rows = (
        (number, entries) for number, own in enumerate(points, 1) for entries in own or [["", ""]]
    )
    crs = min((name for name in systems if not _CRS_IN_DEGREES.search(name)), default="")
    header = ["y", "x"] if crs else ["latitude", "longitude"]
    return Sheet(Layout(0, header), rows, format="GeoJSON", crs=crs)


def _crs_of(part: dict[str, Any] | None) -> str:
    """The coordinate system that a part or its geometry names, as GeoJSON of 2008 may. Or ""."""
    if not part:
        return ""
    if not (crs := part.get("crs")):
        return _crs_of(part.get("geometry"))
    about = (crs.get("properties") or crs) if isinstance(crs, dict) else {"name": crs}
    name = about.get("name") or about.get("code") or about.get("urn") or about.get("href")
    return str(name or "").strip()[:100]


def _points(part: dict[str, Any] | None) -> Iterator[list[str]]:
    """The latitude and longitude of each point in a feature or a geometry."""
    if not part:
        return
    kind = str(part.get("type")).lower()
    if kind in ("point", "multipoint"):
        each = part["coordinates"] if kind == "multipoint" else [part["coordinates"]]
        for longitude, latitude, *_ in filter(None, each or []):
            yield [str(latitude), str(longitude)]
    for inner in part.get("geometries", [part.get("geometry")]):
        yield from _points(inner)

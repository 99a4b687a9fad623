"""Coordinates from point geometries, and from columns that are named for them."""

import re
from typing import Any

import numpy as np

from sublinear._support.arrays import Floats

from .frames import Frame, sole_column
from .libraries import is_instance

_NORTH = re.compile(r"lat(?:itud(?:es?|ine)?|s|dd|deg)?")
_EAST = re.compile(r"(?:lng|long?)(?:itud(?:es?|ine)?|s|dd|deg)?")


def geometry_of(X: Any) -> Any:
    """The column of GeoPandas geometries that `X` is or has, or None."""
    if is_instance(X, "geopandas", "GeoDataFrame"):
        return None if X.active_geometry_name not in X.columns else X.geometry.array
    if is_instance(X, "pandas", "DataFrame") and X.shape[1] == 1:
        X = X.iloc[:, 0]
    column = X.array if is_instance(X, "pandas", "Series") else X
    return column if is_instance(column, "geopandas.array", "GeometryArray") else None


def is_geometry(item: Any) -> bool:
    """Whether this is a Shapely geometry."""
    return is_instance(item, "shapely", "Geometry")


def planar(geometries: Any, name: str) -> Floats:
    """The x and y of points."""
    import shapely

    items = np.asarray(geometries, object)
    good = shapely.is_geometry(items)
    if good.all():
        good = (shapely.get_type_id(items) == shapely.GeometryType.POINT) & ~shapely.is_empty(items)
    if not good.all():
        raise ValueError(
            f"{name} has {items[good.argmin()]!r:.60} in row {good.argmin()}, which is no point: "
            "drop missing geometries, and take the centroid of shapes"
        )
    points: Floats = shapely.get_coordinates(items)
    return points


def degrees(geometries: Any, name: str) -> Floats:
    """The latitude and longitude of points. Without a CRS, those are their y and x."""
    crs = getattr(geometries, "crs", None)
    try:
        geometries = geometries if crs is None else geometries.to_crs(4326)
    except RuntimeError as error:  # pyproj's errors are of this kind
        raise ValueError(
            f"{name} has a CRS that cannot be converted to latitude and longitude: "
            "use 'euclidean', with a radius in the unit of the CRS"
        ) from error
    points = planar(geometries, name)
    if crs is None and (beyond := (np.abs(points) > (360, 90)).any(axis=1)).any():
        raise ValueError(
            f"{name} has no CRS, and the point {points[beyond.argmax()].tolist()} in row "
            f"{beyond.argmax()} is no longitude and latitude: name its CRS with GeoSeries.set_crs"
        )
    return points[:, ::-1]


def named_places(X: Any, name: str) -> Any:
    """The columns of latitude and longitude, in that order, as far as their names tell."""
    frame = _of_records(sole_column(X, name)[0])
    if not isinstance(frame, Frame):
        return frame
    north, east = _named(frame.names, _NORTH), _named(frame.names, _EAST)
    if not (north or east):
        north, east = _twins(frame.names)
    if len(north) == len(east) == 1 and north != east:
        return frame.select(north + east)
    if len(frame.names) == 2:
        return frame.select([1, 0]) if north != east and (north == [1] or east == [0]) else frame
    if north and east:
        found = ", ".join(repr(frame.names[k]) for k in sorted({*north, *east}))
        raise ValueError(f"{name} has the columns {found}: select one latitude and one longitude")
    return frame


def _of_records(rows: Any) -> Any:
    """Dictionaries or named tuples as a frame. Anything else stays as it is."""
    flat = isinstance(rows, np.ndarray) and rows.ndim == 1 and rows.dtype == object
    if not (flat or isinstance(rows, list | tuple)) or not len(rows):
        return rows
    if isinstance(rows[0], dict) and all(isinstance(row, dict) for row in rows):
        return Frame(list(rows[0]), [[row.get(key) for row in rows] for key in rows[0]], len(rows))
    if hasattr(rows[0], "_fields") and len(set(map(type, rows))) == 1:
        return Frame(list(rows[0]._fields), list(zip(*rows, strict=True)), len(rows))
    return rows


def _named(names: list[Any], word: re.Pattern[str]) -> list[int]:
    """The names that are the word, or else those that contain it, as `pickupLat` does."""
    texts = [str(name).strip() for name in names]
    if exact := [k for k, text in enumerate(texts) if word.fullmatch(text.lower())]:
        return exact
    parts = [re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text) for text in texts]
    return [k for k, some in enumerate(parts) if any(word.fullmatch(w.lower()) for w in some)]


def _twins(names: list[Any]) -> tuple[list[int], list[int]]:
    """The names that differ in nothing but the two words, as `INTPTLAT` and `INTPTLON` do."""
    texts = [str(name).lower() for name in names]
    north, east = (
        {word.sub("\0", text): k for k, text in enumerate(texts) if word.search(text)}
        for word in (_NORTH, _EAST)
    )
    stems = [stem for stem in north if stem in east]
    return [north[stem] for stem in stems], [east[stem] for stem in stems]

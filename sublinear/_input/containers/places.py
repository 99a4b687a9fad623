"""Coordinates from point geometries, and from columns that are named for them."""

import re
from typing import Any

import numpy as np

from sublinear._support.arrays import Floats

from .frames import Frame
from .libraries import is_instance

_WORDS = {
    "latitude": {"lat", "lats", "latitude", "latitudes", "latdd", "latdeg"},
    "longitude": {"lon", "lons", "lng", "long", "longitude", "longitudes", "londd", "londeg"},
}


def geometry_of(X: Any) -> Any:
    """The column of GeoPandas geometries that `X` is or has, or None."""
    if is_instance(X, "geopandas", "GeoDataFrame"):
        return None if X.active_geometry_name not in X.columns else X.geometry.array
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
    points = planar(geometries if crs is None else geometries.to_crs(4326), name)
    if crs is None and (beyond := (np.abs(points) > (360, 90)).any(axis=1)).any():
        raise ValueError(
            f"{name} has no CRS, and the point {points[beyond.argmax()].tolist()} in row "
            f"{beyond.argmax()} is no longitude and latitude: name its CRS with GeoSeries.set_crs"
        )
    return points[:, ::-1]


def named_places(frame: Frame, name: str) -> Frame:
    """The columns of latitude and longitude, in that order, as far as their names tell."""
    north, east = (_named(frame.names, words) for words in _WORDS.values())
    if len(north) == len(east) == 1 and north != east:
        return frame.select(north + east)
    if len(frame.names) == 2:
        return frame.select([1, 0]) if north != east and (north == [1] or east == [0]) else frame
    if north and east:
        found = ", ".join(repr(frame.names[k]) for k in sorted({*north, *east}))
        raise ValueError(f"{name} has the columns {found}: select one latitude and one longitude")
    return frame


def _named(names: list[Any], words: set[str]) -> list[int]:
    """The names that are one of the words, or else those that contain one, as `pickupLat` does."""
    texts = [str(name).strip() for name in names]
    if exact := [k for k, text in enumerate(texts) if text.lower() in words]:
        return exact
    parts = [re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text) for text in texts]
    return [k for k, some in enumerate(parts) if words.intersection(map(str.lower, some))]

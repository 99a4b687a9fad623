"""Extracts coordinates from point geometries, and from columns named latitude and longitude."""

import re
from typing import Any

import numpy as np

from sublinear._data.guessing import refuse_if_guessing
from sublinear._support.arrays import Floats
from sublinear._support.checks import shown

from .frames import Frame, is_instance, unwrap_single_column

_LATITUDE = re.compile(r"lat(?:itud(?:es?|ine)?|s|dd|deg)?")
_LONGITUDE = re.compile(r"(?:lng|long?)(?:itud(?:es?|ine)?|s|dd|deg)?")
_NORTHING = re.compile(r"y|north(?:ing)?")
_NUMBERED = re.compile(r"(?:f|column_|field_)?\d+")  # as libraries name unnamed columns
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")  # one word of a snake_case or camelCase name
_WGS84 = 4326  # the EPSG code of longitude and latitude in degrees


def geometry_of(X: Any) -> Any:
    """The GeoPandas `GeometryArray` that `X` is or contains, or None."""
    if is_instance(X, "geopandas", "GeoDataFrame"):
        return X.geometry.array if X.active_geometry_name in X.columns else None
    if is_instance(X, "pandas", "DataFrame") and X.shape[1] == 1:
        X = X.iloc[:, 0]
    column = X.array if is_instance(X, "pandas", "Series") else X
    return column if is_instance(column, "geopandas.array", "GeometryArray") else None


def xy_coordinates(geometries: Any, name: str) -> Floats:
    """The x and y of each point. Any other kind of geometry is an error."""
    import shapely

    items = np.asarray(geometries, object)
    valid = shapely.is_geometry(items)
    if valid.all():
        is_point = shapely.get_type_id(items) == shapely.GeometryType.POINT
        valid = is_point & ~shapely.is_empty(items)
    if not valid.all():
        raise ValueError(
            f"{name} has {shown(items[valid.argmin()])} in row {valid.argmin()}, which is no "
            "point: drop missing geometries, and take the centroid of shapes"
        )
    return shapely.get_coordinates(items)


def height_range(geometries: Any) -> tuple[float, ...]:
    """The least and the greatest z of the points that have one, or nothing if none has."""
    import shapely

    heights = shapely.get_z(np.asarray(geometries, object))
    heights = heights[~np.isnan(heights)]
    return (heights.min(), heights.max()) if len(heights) else ()


def lat_lon_degrees(geometries: Any, name: str) -> Floats:
    """Without a coordinate reference system (CRS), y is the latitude and x the longitude."""
    crs = getattr(geometries, "crs", None)
    try:
        geometries = geometries if crs is None else geometries.to_crs(_WGS84)
    except RuntimeError as error:  # the base class of pyproj's errors
        raise ValueError(
            f"{name} has a CRS that cannot be converted to latitude and longitude: "
            "use 'euclidean', with a radius in the unit of the CRS"
        ) from error
    points = xy_coordinates(geometries, name)
    if crs is None and (out_of_range := np.abs(points) > (360, 90)).any():
        row = out_of_range.any(axis=1).argmax()
        raise ValueError(
            f"{name} has no CRS, and the point {points[row].tolist()} in row {row} is no longitude "
            "and latitude: name its CRS with GeoSeries.set_crs"
        )
    return points[:, ::-1]


def select_lat_lon(X: Any, name: str) -> Any:
    """Select the latitude and then the longitude by name. Other input is only unwrapped."""
    X, _ = unwrap_single_column(X, name)
    frame = _records_as_frame(X)
    if not isinstance(frame, Frame):
        return frame
    lat_columns, lon_columns = _lat_lon_columns(frame.names)
    distinct = lat_columns != lon_columns
    if len(lat_columns) == len(lon_columns) == 1 and distinct:
        return frame.select(lat_columns + lon_columns)
    if len(frame.names) == 2:  # one recognised name is enough to order two columns
        is_numbered = all(_NUMBERED.fullmatch(str(label)) for label in frame.names)
        if not (distinct or is_numbered or _columns_named(frame.names, _NORTHING) == [0]):
            refuse_if_guessing(
                f"{name} has the columns {frame.names}, which do not say which is the latitude: "
                "name them 'lat' and 'lon'"
            )
        swapped = distinct and (lat_columns == [1] or lon_columns == [0])
        return frame.select([1, 0]) if swapped else frame
    if lat_columns and lon_columns:
        found = ", ".join(repr(frame.names[k]) for k in sorted({*lat_columns, *lon_columns}))
        raise ValueError(f"{name} has the columns {found}: select one latitude and one longitude")
    return frame


def are_lat_lon(names: list[Any]) -> bool:
    """Whether these name a latitude and a longitude. Among many, no part of a name will do."""
    if len(names) > 4:
        texts = (str(name).strip().lower() for name in names)
        names = [text for text in texts if _LATITUDE.fullmatch(text) or _LONGITUDE.fullmatch(text)]
    lat_columns, lon_columns = _lat_lon_columns(names)
    return len(lat_columns) == len(lon_columns) == 1 and lat_columns != lon_columns


def _lat_lon_columns(names: list[Any]) -> tuple[list[int], list[int]]:
    """The positions of the names that may be a latitude, and of those that may be a longitude."""
    lat_columns = _columns_named(names, _LATITUDE)
    lon_columns = _columns_named(names, _LONGITUDE)
    if lat_columns or lon_columns:
        return lat_columns, lon_columns
    # Names without word boundaries, such as `INTPTLAT` and `INTPTLON`, differ only in those words.
    texts = [str(name).lower() for name in names]
    lat_by_stem, lon_by_stem = (
        {pattern.sub("\0", text): k for k, text in enumerate(texts) if pattern.search(text)}
        for pattern in (_LATITUDE, _LONGITUDE)
    )
    stems = [stem for stem in lat_by_stem if stem in lon_by_stem]
    return [lat_by_stem[stem] for stem in stems], [lon_by_stem[stem] for stem in stems]


def _records_as_frame(rows: Any) -> Any:
    """Convert a sequence of dictionaries or named tuples to a frame. Others are unchanged."""
    holds_objects = isinstance(rows, np.ndarray) and rows.ndim == 1 and rows.dtype == object
    if not (holds_objects or isinstance(rows, list | tuple)) or not len(rows):
        return rows
    if isinstance(rows[0], dict) and all(isinstance(row, dict) for row in rows):
        return Frame(list(rows[0]), [[row.get(key) for row in rows] for key in rows[0]], len(rows))
    if hasattr(rows[0], "_fields") and len(set(map(type, rows))) == 1:
        return Frame(list(rows[0]._fields), list(zip(*rows, strict=True)), len(rows))
    return rows


def _columns_named(names: list[Any], pattern: re.Pattern[str]) -> list[int]:
    """The positions of the names that match as a whole, or else in a word, as `pickupLat` does."""
    texts = [str(name).strip() for name in names]
    if exact := [k for k, text in enumerate(texts) if pattern.fullmatch(text.lower())]:
        return exact
    return [
        k
        for k, text in enumerate(texts)
        if any(pattern.fullmatch(word.lower()) for word in _WORD.findall(text))
    ]

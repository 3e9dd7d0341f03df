"""The background of a map: coastlines and borders, and the region around each group of buses.

`countries.npz` holds Natural Earth's countries at 1:50 million, which are in the public domain.
They are simplified to about 0.1 degrees, and stored as steps of 0.01 degrees along each ring.
"""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import pypsa
import shapely
from scipy.spatial import KDTree

from pypsa_ocd.viz.geography import has_coordinates

_PER_DEGREE = 100
_OFFSHORE = 0.3  # degrees; a bus this near to a coast counts as on land
_MARGIN, _DETAIL = 1.0, 1 / 1500  # of the grid's extent: how far outlines reach, and how fine
# How far a region reaches, in typical distances between buses: within an outline, and without one.
_REACH, _NEAR = 4.0, 0.7
_LEAST_REACH = 0.06  # of the grid's extent
_SPARSE = 8  # times the usual area per bus


def outlines(n: pypsa.Network, xy: pd.DataFrame) -> np.ndarray:
    """Return the polygons around a grid: its own shapes, or else the countries that it lies on."""
    if not has_coordinates(n):
        return np.zeros(0, object)
    shapes = n.shapes.geometry.dropna().to_numpy()
    polygons = _polygons(shapely.make_valid(shapes))
    if not len(polygons) and _lies_on_land(xy):
        polygons = _countries()
    low, high, extent = xy.min(), xy.max(), _extent(xy)
    view = shapely.box(*(low - _MARGIN * extent), *(high + _MARGIN * extent))
    near = shapely.intersection(polygons[shapely.intersects(polygons, view)], view)
    return shapely.simplify(near, _DETAIL * extent)


def regions(xy: pd.DataFrame, groups: pd.Series, land: np.ndarray) -> dict[str, shapely.Geometry]:
    """Give each group the surroundings of its buses. No region crosses an outline."""
    places = xy.assign(group=groups).drop_duplicates(["x", "y"])
    points, extent = shapely.points(places[["x", "y"]].to_numpy()), _extent(xy)
    distances = KDTree(places[["x", "y"]]).query(places[["x", "y"]], 2)[0][:, 1]
    spacing = float(np.median(distances)) if len(places) > 1 else extent
    frame = shapely.box(*(xy.min() - extent), *(xy.max() + extent))
    land, reach = (land, _REACH) if len(land) else (np.array([frame]), _NEAR)
    members = [np.flatnonzero(shapely.intersects(outline, points)) for outline in land]
    room = shapely.area(land) / np.array([len(inside) or np.nan for inside in members])
    cells: list[tuple[str, shapely.Geometry]] = []
    for outline, inside, area_per_bus in zip(land, members, room, strict=True):
        if not len(inside):
            continue
        # A stray bus just beyond a border does not claim that country.
        is_stray = area_per_bus > _SPARSE * np.nanmedian(room)
        radius = _NEAR * spacing if is_stray else max(reach * spacing, _LEAST_REACH * extent)
        discs = shapely.buffer(points[inside], radius, quad_segs=8)
        parts = shapely.intersection(_voronoi(points[inside], outline), discs)
        parts = shapely.buffer(parts, _DETAIL * extent / 10, quad_segs=1)  # which closes seams
        for group, at in places.iloc[inside].groupby("group").indices.items():
            cells.append((str(group), shapely.intersection(shapely.union_all(parts[at]), outline)))
    found: dict[str, list[shapely.Geometry]] = {}
    for group, cell in cells:
        found.setdefault(group, []).extend(_polygons(np.array([cell], object)))
    return {group: shapely.GeometryCollection(parts) for group, parts in found.items()}


def rings(geometries: object) -> list[np.ndarray]:
    """Return the corners of each ring. Holes run against the outer rings."""
    polygons = shapely.orient_polygons(_polygons(np.atleast_1d(np.array(geometries, object))))
    return [
        shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(polygons))
    ]


def _voronoi(points: np.ndarray, outline: shapely.Geometry) -> np.ndarray:
    if len(points) == 1:
        return np.array([shapely.envelope(outline)], object)
    cells = shapely.voronoi_polygons(shapely.multipoints(points), extend_to=outline, ordered=True)
    return shapely.make_valid(shapely.get_parts(cells))


def _polygons(geometries: np.ndarray) -> np.ndarray:
    """Keep the polygons and multi-polygons, also those within collections."""
    is_collection = shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION
    if is_collection.any():
        inner = _polygons(shapely.get_parts(geometries[is_collection]))
        geometries = np.concatenate([geometries[~is_collection], inner])
    return geometries[shapely.area(geometries) > 0]


def _extent(xy: pd.DataFrame) -> float:
    return float((xy.max() - xy.min()).max()) or 1.0


def _lies_on_land(xy: pd.DataFrame) -> bool:
    """Tell longitudes and latitudes from a sketch, whose coordinates are whole or lie at sea."""
    if (xy == xy.round()).all(axis=None) or (xy.abs() > [180, 90]).any(axis=None):
        return False
    points = shapely.points(xy.drop_duplicates().to_numpy())
    land = shapely.STRtree(shapely.get_parts(_countries()))
    return len(np.unique(land.query(points, "dwithin", _OFFSHORE)[0])) >= len(points) / 2


@cache
def _countries() -> np.ndarray:
    with (files("pypsa_ocd.viz") / "countries.npz").open("rb") as file, np.load(file) as data:
        corners = data["steps"].cumsum(axis=0) / _PER_DEGREE
        offsets = data["rings"], data["polygons"], data["countries"]
    return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, corners, offsets)

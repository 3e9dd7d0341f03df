"""A network's shapes as a table of text, for the file of a result."""

import geopandas as gpd
import pandas as pd


def pack_shapes(shapes: gpd.GeoDataFrame) -> pd.DataFrame:
    """Return PyPSA's columns, with each geometry as hexadecimal WKB beside its CRS."""
    table = pd.DataFrame(shapes[["component", "idx", "type"]]).fillna("").astype(str)
    geometry = shapes.geometry.to_wkb(hex=True).fillna("").astype(str)
    return table.assign(geometry=geometry, crs=shapes.crs.to_wkt() if shapes.crs else "")


def unpack_shapes(table: pd.DataFrame) -> gpd.GeoDataFrame:
    """Undo `pack_shapes`."""
    geometry = gpd.GeoSeries.from_wkb([text or None for text in table.geometry], table.index)
    crs = table.crs.iloc[0] or None
    return gpd.GeoDataFrame(table.drop(columns=["geometry", "crs"]), geometry=geometry, crs=crs)

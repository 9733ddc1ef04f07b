"""Where an image lies on the map."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import CAGError
from .extras import needed

WGS84, _WEB_MERCATOR = 4326, 3857
_EARTH_RADIUS = 6_378_137


@dataclass(frozen=True, eq=False)
class Place:
    matrix: np.ndarray  # (3, 3): from (x, y, 1) in pixels, where the first pixel spans 0 to 1, to the map
    system: int | None  # its EPSG code, if it has one
    unit: float | None = 1.0  # in metres; None for degrees

    def to_map(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix[:2, :2], (points - self.matrix[:2, 2]).T).T

    def metres(self) -> tuple[float, float]:
        """On the ground, between rows and between columns."""
        north, (along_x, along_y) = self.matrix[1, 2], (self.unit or 1,) * 2
        if self.unit is None:
            along_y = math.radians(_EARTH_RADIUS)
            along_x = along_y * math.cos(math.radians(north))
        elif self.system == _WEB_MERCATOR:
            along_x = along_y = 1 / math.cosh(min(abs(north) / _EARTH_RADIUS, 10))
        columns, rows = np.hypot(self.matrix[0, :2] * along_x, self.matrix[1, :2] * along_y)
        return float(rows), float(columns)


def reprojected(points: np.ndarray, system: int | str, wanted: int | None, name: object) -> np.ndarray:
    """(N, 2) of east and north, from one coordinate system into another."""
    if system == wanted:
        return points
    if wanted is None:
        raise CAGError(f"{name}: its image's coordinate system has no EPSG code. Save the shapes in that system.")
    pyproj = needed('pyproj', 'maps', name)
    try:
        return np.stack(pyproj.Transformer.from_crs(system, wanted, always_xy=True).transform(*points.T), axis=1)
    except pyproj.exceptions.ProjError as error:
        raise CAGError(f'{name}: its coordinate system is unknown ({error}). Export it in WGS 84.') from error

"""GeoJSON in map coordinates or, as QuPath writes it, in pixels: read as labels, and written for predictions."""

import functools
import json
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import CAGError
from ...storage.files import FORMAT
from ..images import header_for
from ..listing import list_pictures, match_names
from ..outlines import polygons
from ..places import WGS84, Place, reprojected
from ..raster import Header, Palette
from ..text_files import Json, read_json_file
from .export import Request, parsing
from .shapes import Drawing, Size, as_points, cover_polygon, is_background, polygon_area

_KIND, ENDINGS = 'GeoJSON', ('.geojson', '.json')
_CLASS_KEYS = 'classification class class_name classname label category'.split()
_TOLERANCE = 0.8  # pixels; it takes the steps out of a slanted edge


@dataclass(frozen=True)
class _Shape:
    name: str | None
    rings: list[np.ndarray]  # the outline, then its holes


@dataclass(frozen=True)
class _Layer:
    shapes: list[_Shape]
    system: int | str | None  # as the file states it
    in_pixels: bool  # QuPath wrote it

    @functools.cached_property
    def points(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2)), *(ring for shape in self.shapes for ring in shape.rings)])


def is_geojson(content: Json) -> bool:
    first = content[0] if isinstance(content, list) and content else content
    return isinstance(first, dict) and first.get('type') in ('FeatureCollection', 'Feature')


def _class_of(properties: Mapping[str, Json], known: Sequence[str]) -> str | None:
    """From a property that is named for it, or else from the only one that holds a known class."""
    lowered = {key.lower(): value for key, value in properties.items() if value is not None}
    value = next((lowered[key] for key in _CLASS_KEYS if key in lowered), None)
    if value is None:
        found = {own for own in lowered.values() if isinstance(own, str) and own in known}
        value = found.pop() if len(found) == 1 else None if known else lowered.get('name')
    value = value.get('name') if isinstance(value, dict) else value
    return None if value is None else unicodedata.normalize('NFC', str(value).strip())


def _rings(geometry: Json) -> Iterator[list[np.ndarray]]:
    if geometry['type'] == 'GeometryCollection':
        yield from (rings for part in geometry['geometries'] for rings in _rings(part))
        return
    if geometry['type'] not in ('Polygon', 'MultiPolygon'):
        raise ValueError(f'a {geometry["type"]} has no area; buffer it to a polygon, or remove it')
    for polygon in [geometry['coordinates']] if geometry['type'] == 'Polygon' else geometry['coordinates']:
        rings = [np.array([point[:2] for point in ring], float).reshape(-1, 2) for ring in polygon if ring]
        if not all(np.isfinite(ring).all() for ring in rings):
            raise ValueError('a coordinate is no finite number')
        yield from [rings] * bool(rings)


def _read_layer(path: Path, known: Sequence[str]) -> _Layer:
    content = read_json_file(path)
    whole: Json = {'features': content} if isinstance(content, list) else content
    features = [whole] if whole.get('type') == 'Feature' else whole['features']
    features = [feature for feature in features if feature['geometry']]
    shapes = [
        _Shape(_class_of(feature.get('properties') or {}, known), rings)
        for feature in features
        for rings in _rings(feature['geometry'])
    ]
    system = whole['crs']['properties']['name'] if whole.get('crs') else None
    if code := re.search(r'EPSG.*?(\d+)$|(CRS84)$', system or ''):
        system = WGS84 if code[2] else int(code[1])
    keys = {key for feature in features for key in feature.get('properties') or ()}
    return _Layer(shapes, system, system is None and bool(keys & {'objectType', 'object_type', 'isLocked'}))


def _cover_rings(rings: list[np.ndarray], size: Size) -> tuple[np.ndarray, Size]:
    # Each hole is reached from the outline and left along the same line, which the even-odd rule cancels.
    path = [part for ring in rings for part in (ring, ring[:1], rings[0][:1])]
    return cover_polygon(as_points(np.concatenate(path)), size)


def _readings(layer: _Layer, place: Place | None, path: Path, own: bool) -> Iterator[np.ndarray]:
    """The layer's points in pixels, under each system that they may be in, the likeliest first."""
    points = layer.points
    if place is None and layer.system is not None:
        raise CAGError(f'{path}: is in map coordinates, but its image has no georeference. Give the GeoTIFF.')
    if place is not None and not layer.in_pixels:
        if layer.system is not None:
            yield place.to_pixels(reprojected(points, layer.system, place.system, path))
            return
        yield place.to_pixels(points)
        if (abs(points) <= (180, 90)).all() and place.system not in (None, WGS84):
            yield place.to_pixels(reprojected(points, WGS84, place.system, path))
    if own:
        yield points


def _on_image(layer: _Layer, header: Header, path: Path, own: bool) -> list[_Shape]:
    """The shapes that reach the image, in its pixels. ``own`` says that the file is for this image alone."""
    if not layer.shapes:
        return []
    ends = np.cumsum([len(ring) for shape in layer.shapes for ring in shape.rings])
    for points in _readings(layer, header.place, path, own):
        rings = iter(np.split(points, ends[:-1]))
        moved = [_Shape(shape.name, [next(rings) for _ in shape.rings]) for shape in layer.shapes]
        # Degrees that were taken for pixels would make specks in one corner.
        if (own and np.ptp(points, axis=0).max() < 1) or not np.isfinite(points).all():
            continue
        if near := [
            s for s in moved if (s.rings[0].max(0) > 0).all() and (s.rings[0].min(0) < header.size[::-1]).all()
        ]:
            return near
    if own:
        raise CAGError(
            f'{path}: none of its coordinates lies on its image. Check its crs, and that both are of one place.'
        )
    return []


class GeoJsonExport:
    """A folder with a file for each image, or one file for all images on the map."""

    def __init__(self, labels: Path, classes: Sequence[str] = ()) -> None:
        self.single, self._known = labels.is_file(), list(classes)
        self.folder = labels.parent if self.single else labels
        self.files = [labels.name] if self.single else list_pictures(labels, [], extensions=ENDINGS)

    def names(self) -> list[str]:
        found: set[str | None] = set()
        for name in self.files:
            with parsing(self.folder / name, _KIND, []):  # a damaged file is named when it is paired
                found.update(shape.name for shape in _read_layer(self.folder / name, self._known).shapes)
        return sorted(name for name in found if name is not None)

    def _index(self, name: str | None, request: Request, path: Path) -> int:
        things = [own for own in request.legend.classes if not is_background(own)]
        if name is None and len(things) != 1:
            raise CAGError(
                f'{path}: a shape has no class. Name it in a property `class`, or give --classes with just one class '
                'beside the background.'
            )
        return request.legend.index(things[0] if name is None else name, path)

    def drawings(self, request: Request) -> Iterator[tuple[str, Path, Drawing]]:
        layer_of = functools.lru_cache(1)(partial(_read_layer, known=self._known))
        pairs = [(image, self.files[0]) for image in request.images]
        if not self.single:
            suffixes = None if request.suffix is None else [request.suffix]
            pairs = match_names(
                request.image_dir, request.images, self.folder, self.files, request.faults, '', suffixes,
                request.some,
            )  # fmt: skip
        drawn, own = False, not self.single or len(pairs) == 1
        for image, name in pairs:
            path = self.folder / name
            with parsing(path, _KIND, request.faults):
                header = header_for(str(request.image_dir / image))
                if not own and header.place is None:
                    raise CAGError(f'{request.image_dir / image}: has no georeference to find its part of {path} by.')
                # The format has no order, so the larger go first and hide nothing.
                near = sorted(_on_image(layer_of(path), header, path, own), key=lambda s: -polygon_area(s.rings[0]))
                shapes = [(self._index(s.name, request, path), partial(_cover_rings, s.rings)) for s in near]
                drawn = drawn or bool(shapes)
                if shapes or own or not request.some:
                    yield image, path, Drawing(request.legend, header.size, shapes)
        if not (drawn or own or request.faults):
            request.faults.append(f'{self.folder / self.files[0]}: none of its coordinates lies on any of the images.')


def feature_lines(
    labels: np.ndarray, classes: Sequence[str], palette: Palette, place: Place | None, plane: int | None = None
) -> Iterator[str]:
    """A simplified polygon for each region of each class but the background."""
    for index, name in enumerate(classes):
        for rings in () if is_background(name) else polygons(labels == index, _TOLERANCE):
            moved = [ring if place is None else place.to_map(ring) for ring in rings]
            # An outline runs anticlockwise, and a hole clockwise.
            turned = [ring[:: 1 if _anticlockwise(ring) != bool(number) else -1] for number, ring in enumerate(moved)]
            geometry = {'type': 'Polygon', 'coordinates': [[*ring.tolist(), ring[0].tolist()] for ring in turned]}
            geometry.update({} if plane is None else {'plane': {'c': -1, 'z': plane, 't': 0}})  # type: ignore[dict-item]
            properties: dict[str, Json] = {'class': name, 'origin': 'model-labelled'}
            if place is None:  # for QuPath
                properties.update(objectType='annotation', classification={'name': name, 'color': list(palette[index])})
            yield json.dumps({'type': 'Feature', 'properties': properties, 'geometry': geometry}, ensure_ascii=False)


def _anticlockwise(ring: np.ndarray) -> bool:
    x, y = (ring - ring[0]).T
    return bool(x @ np.roll(y, -1) > y @ np.roll(x, -1))


def collection_start(place: Place | None) -> str:
    """What comes before the features, which are joined by commas and closed by ``]}``."""
    start: dict[str, Json] = {'type': 'FeatureCollection', 'mmseg_cag_format': FORMAT}
    if place is not None and place.system not in (None, WGS84):
        start['crs'] = {'type': 'name', 'properties': {'name': f'urn:ogc:def:crs:EPSG::{place.system}'}}
    return json.dumps(start)[:-1] + ', "features": ['

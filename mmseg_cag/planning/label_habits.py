"""Recognise label maps that are not exact class ids, and bands that lie in files of their own."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from ..errors import CAGError
from ..formats.images import header_for, read_raster, read_stored
from ..formats.imperfect_labels import object_ids
from ..formats.listing import list_pictures, stem, without_masks
from ..formats.stray_masks import find_mask_words

_SAMPLED, _TRIED_IDS = 24, 40
_LEAST_OBJECTS, _MANY_OBJECTS = 4, 40


def _sample(paths: Sequence[str]) -> Sequence[str]:
    return paths[:: max(len(paths) // _SAMPLED, 1)]


def _is_soft(levels: np.ndarray) -> bool:
    """Black and white, with many greys that lie only where the two meet."""
    between = (levels > 0) & (levels < 255)
    if levels.dtype != np.uint8 or levels.max() < 255 or len(np.unique(levels[between])) < 3:
        return False
    kernel = np.ones((3, 3), np.uint8)
    sloped = cv2.dilate(levels, kernel) != cv2.erode(levels, kernel)
    return bool(sloped[between].mean() > 0.9 and (levels == 255).sum() > between.sum() / 8)


def _are_objects(maps: Sequence[np.ndarray]) -> bool:
    """Each number is one piece, and there are more of them than classes would be, or a varying count."""
    counts, whole = [], []
    for ids in maps:
        found = np.unique(ids[ids > 0])
        counts.append(len(found))
        for number in found[:: max(len(found) // _TRIED_IDS, 1)]:
            whole.append(cv2.connectedComponents((ids == number).view(np.uint8))[0] == 2)
    many = max(counts) >= _MANY_OBJECTS or (max(counts) >= _LEAST_OBJECTS and len(set(counts)) > 1)
    return bool(many and np.mean(whole) > 0.85)


def label_style(paths: Sequence[str], plain_pair: bool) -> str | None:
    """``plain_pair``: two classes were given, without values. Files that cannot be read are left to the check."""
    try:
        if any(header_for(path).inexact in ('JPEG', 'lossy WebP') for path in paths):
            return 'blurred'
        if not (plain_pair and paths):
            return None
        rasters = [read_raster(path) for path in _sample(paths)]
        if any(_is_soft(np.ascontiguousarray(raster.pixels[..., 0])) for raster in rasters):
            return 'blurred'
        return 'objects' if _are_objects([object_ids(path) for path in _sample(paths)]) else None
    except CAGError:
        return None


def refuse_inverting_palette(paths: Sequence[str], names: Sequence[str]) -> None:
    """Black shapes of index 1 on white of index 0: either the indices or the colours could be meant."""
    try:
        rasters = [read_stored(path) for path in _sample(paths)]
    except CAGError:
        return
    inverting = [own.palette is not None and own.palette[:2, :3].tolist() == [[255] * 3, [0] * 3] for own in rasters]
    if rasters and all(inverting) and np.mean([own.pixels.mean() for own in rasters]) < 0.5:
        raise CAGError(
            f'{paths[0]}: its palette is inverted, and shows index 0 as white. Say which colour is which class: for '
            f'black shapes, --classes {names[0]}=255 {names[1]}=0.'
        )


def channel_endings(images: Path, labels: Path) -> list[str]:
    """The endings, such as ``_0000`` and ``_0001``, where each label has several grey files and none of its own."""
    names, masks = list_pictures(images, [], skip=labels), list_pictures(labels, [], skip=images)
    if images.resolve() == labels.resolve():
        names = without_masks(names, find_mask_words(images))
        masks = sorted(set(masks) - set(names))
    groups = defaultdict(list)
    for name in names:
        if parts := re.fullmatch(r'(.+)([-_. ][^-_. /\\]+)', stem(name)):
            groups[parts[1]].append(parts[2])
    endings = sorted({ending for own in groups.values() for ending in own})
    usual = sum(sorted(own) == endings for own in groups.values())
    if len(endings) < 2 or 2 * usual <= len(groups) or not 0 < len(masks) <= len(groups):
        return []
    if any(stem(mask).startswith(own) for mask in masks for own in (stem(names[0]), stem(names[1]))):
        return []
    colours = ['red', 'green', 'blue']
    if sorted(ending[1:].lower() for ending in endings) == sorted(colours):
        return sorted(endings, key=lambda ending: colours.index(ending[1:].lower()))
    return endings

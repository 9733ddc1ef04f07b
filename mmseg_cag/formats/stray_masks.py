"""Find the masks that lie among a folder's images, so that they are not taken for images."""

import functools
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..errors import CAGError
from .images import read_raster
from .labels import inspect_label
from .listing import list_pictures, stem
from .pairing import words

_SAMPLED, _MOST_CANDIDATES, _LEAST_SHARE = 6, 40, 0.1
_MASK_VALUES, _MASK_FLATNESS = 64, 0.8


def looks_like_a_mask(path: Path) -> bool:
    try:
        inspect_label(str(path))
        pixels = read_raster(str(path)).pixels
    except CAGError:
        return False
    rows = pixels[:: max(len(pixels) // 64, 1)]
    flat = (rows[:, 1:] == rows[:, :-1]).all(2).mean() if rows.shape[1] > 1 else 0
    return flat > _MASK_FLATNESS and max(len(np.unique(band)) for band in np.moveaxis(rows, 2, 0)) <= _MASK_VALUES


def find_mask_words(folder: Path, skip: Path | None = None) -> list[str]:
    """Words that occur in the names of masks, and of no image. Both the name and the pixels must say so."""
    names = list_pictures(folder, [], skip)
    stems = {stem(name) for name in names}
    having, endings = defaultdict(list), set()
    for name in names:
        own = stem(name)
        for word in words(own):
            having[word].append(name)
        endings |= {word for cut in range(1, len(own)) if own[:cut] in stems for word in words(own[cut:])}
    is_mask = functools.cache(lambda name: looks_like_a_mask(folder / name))

    def all_masks(group: list[str]) -> bool:
        return all(map(is_mask, group[:: max(len(group) // _SAMPLED, 1)]))

    candidates = [
        word
        for word, group in having.items()
        if not word.isdigit()
        and len(group) < len(names)
        and (word in endings or len(group) >= _LEAST_SHARE * len(names))
    ]
    found: list[str] = []
    rest = set(names)
    for word in sorted(candidates, key=lambda word: (-len(having[word]), -len(word), word))[:_MOST_CANDIDATES]:
        if rest & set(having[word]) and all_masks(having[word]):
            found.append(word)
            rest -= set(having[word])
    return [] if not found or all_masks(sorted(rest)) else sorted(found)

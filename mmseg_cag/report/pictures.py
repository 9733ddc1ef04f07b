"""Label maps as pictures."""

from collections.abc import Sequence

import cv2
import numpy as np

Palette = Sequence[Sequence[int]]
# Dark and light in turn, so that neighbours stay apart in grey and for the colour-blind too.
_FIRST_COLOURS = ((20, 50, 120), (255, 200, 0), (215, 25, 100), (0, 220, 230), (0, 130, 50), (245, 245, 245))
_LEAST_GAP = 12  # in CIELAB


def _lab(colours: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(colours[None].astype(np.float32) / 255, cv2.COLOR_RGB2Lab)[0]


def spread_palette(count: int) -> list[list[int]]:
    """Each further colour is the one furthest from all before it."""
    levels = np.linspace(20, 255, 8).round()
    colours = np.concatenate([_FIRST_COLOURS, np.stack(np.meshgrid(levels, levels, levels), -1).reshape(-1, 3)])
    lab, chosen = _lab(colours), list(range(len(_FIRST_COLOURS)))
    while len(chosen) < count:
        chosen.append(int(np.linalg.norm(lab[:, None] - lab[chosen], axis=2).min(1).argmax()))
    return colours[chosen[:count]].astype(int).tolist()


def kept_apart(palette: Palette) -> list[list[int]]:
    """``palette``, unless two of its colours are hard to tell apart."""
    lab = _lab(np.array(palette))
    gaps = np.linalg.norm(lab[:, None] - lab[None], axis=2)[~np.eye(len(lab), dtype=bool)]
    return [list(rgb) for rgb in palette] if gaps.min(initial=np.inf) >= _LEAST_GAP else spread_palette(len(lab))


def css_colour(rgb: Sequence[int]) -> str:
    return '#{:02x}{:02x}{:02x}'.format(*map(int, rgb))


def colourise(labels: np.ndarray, palette: Palette) -> np.ndarray:
    """RGB; ignored pixels are black."""
    table = np.zeros((256, 3), np.uint8)
    table[: len(palette)] = palette
    return table[labels]


def overlay(image: np.ndarray, labels: np.ndarray, palette: Palette) -> np.ndarray:
    return cv2.addWeighted(image, 0.4, colourise(labels, palette), 0.6, 0)


def _rims(maps: np.ndarray) -> np.ndarray:
    kernel = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    return cv2.dilate(maps, kernel) != cv2.erode(maps, kernel)


def outlined(image: np.ndarray, labels: np.ndarray, palette: Palette, clear: Sequence[int] = ()) -> np.ndarray:
    """The image under a light tint, with each region's rim in full colour. The ``clear`` classes get neither."""
    strength = np.where(_rims(labels), 1, 0.3) * ~np.isin(labels, clear)
    return (image + strength[..., None] * (colourise(labels, palette).astype(int) - image)).astype(np.uint8)


def marked(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The image in dim grey, and red ``where``."""
    grey = image.mean(2, keepdims=True) * 0.7
    return np.where(where[..., None], 0.35 * grey + (165, 20, 20), grey).astype(np.uint8)


def encode(picture: np.ndarray, extension: str) -> bytes:
    return cv2.imencode(extension, picture[..., ::-1])[1].tobytes()

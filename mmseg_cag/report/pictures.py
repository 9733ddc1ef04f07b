"""Label maps as pictures."""

from collections.abc import Sequence

import cv2
import numpy as np

Palette = Sequence[Sequence[int]]


def colourise(labels: np.ndarray, palette: Palette) -> np.ndarray:
    """RGB; ignored pixels are black."""
    table = np.zeros((256, 3), np.uint8)
    table[: len(palette)] = palette
    return table[labels]


def overlay(image: np.ndarray, labels: np.ndarray, palette: Palette) -> np.ndarray:
    return cv2.addWeighted(image, 0.4, colourise(labels, palette), 0.6, 0)


def encode(picture: np.ndarray, extension: str) -> bytes:
    return cv2.imencode(extension, picture[..., ::-1])[1].tobytes()

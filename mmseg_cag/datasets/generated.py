"""Generated street scenes in two domains, for the demo and the smoke test."""

import os
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from mmseg.registry import DATASETS

from ..errors import CAGError
from ..storage.files import write_bytes
from .folder import FolderDataset

SKY, BUILDING, ROAD, SIDEWALK, TREE, CAR = range(6)
_DAY_COLOURS = np.array([(135, 185, 235), (165, 125, 105), (85, 85, 92), (175, 170, 160), (55, 135, 60), (200, 50, 45)])
_DRAWING_VERSION = 1  # part of the cache folder's name: raise it when the scenes change


def _layout(random: np.random.Generator, height: int, width: int) -> np.ndarray:
    labels = np.full((height, width), SKY, np.uint8)
    horizon, centre = int(height * random.uniform(0.45, 0.6)), int(width * random.uniform(0.35, 0.65))
    for _ in range(random.integers(3, 6)):
        left, top = int(width * random.uniform(-0.1, 0.9)), int(horizon * random.uniform(0.1, 0.6))
        cv2.rectangle(labels, (left, top), (left + int(width * random.uniform(0.12, 0.3)), horizon), BUILDING, -1)
    labels[horizon:] = SIDEWALK
    near, far = width * random.uniform(0.35, 0.6), width * 0.06
    road = [(centre - far, horizon), (centre + far, horizon), (width / 2 + near, height), (width / 2 - near, height)]
    cv2.fillPoly(labels, [np.array(road, np.int32)], ROAD)
    for _ in range(random.integers(1, 4)):
        radius = int(height * random.uniform(0.08, 0.16))
        cv2.circle(labels, (int(width * random.random()), horizon - radius // 2), radius, TREE, -1)
    for _ in range(random.integers(1, 3)):
        x, y = int(width * random.uniform(0.3, 0.7)), int(random.uniform(horizon + height * 0.1, height * 0.95))
        half = int(height * 0.08 + (y - horizon) * 0.2)
        cv2.rectangle(labels, (x - half, y - half * 2 // 3), (x + half, y), CAR, -1)
        cv2.rectangle(labels, (x - half // 2, y - half), (x + half // 2, y), CAR, -1)
    return labels


def draw_scene(seed: tuple[int, ...], size: tuple[int, int], dusk: bool) -> tuple[np.ndarray, np.ndarray]:
    """An RGB image and its labels. Dusk is darker, orange, hazy, blurred and noisy."""
    random = np.random.default_rng(seed)
    labels = _layout(random, *size)
    rows, columns = np.indices(size)
    colours = _DAY_COLOURS + random.normal(0, 10, _DAY_COLOURS.shape)
    colours[CAR] = random.permutation(colours[CAR])
    textures = np.zeros((len(colours), *size))
    textures[BUILDING] = -55 * ((rows % 8 < 4) & (columns % 8 < 4))
    textures[SIDEWALK] = -30 * (rows % 6 < 2)
    textures[TREE] = cv2.GaussianBlur(random.normal(0, 80, size), (0, 0), 1)
    image = colours[labels] + textures[labels, rows, columns][..., None]
    if dusk:
        strength = random.uniform(0.5, 1)
        tinted = 255 * (image.clip(0) / 255) ** 1.3 * (0.75, 0.45, 0.35) + (45, 25, 35)
        image = cv2.GaussianBlur(image + strength * (tinted - image), (0, 0), 0.6)
    return (image + random.normal(0, 5 if dusk else 2, image.shape)).clip(0, 255).astype(np.uint8), labels


@DATASETS.register_module()
class GeneratedStreetsDataset(FolderDataset):
    """Draws its files on first use, under ``data_root`` or else ``~/.cache/mmseg-cag``.

    Args:
        split: ``source`` (day), ``target`` or ``val`` (both dusk). No scene is in two splits.
        count: The number of images.
        size: Their height and width.
    """

    METAINFO = {
        'classes': ('sky', 'building', 'road', 'sidewalk', 'tree', 'car'),
        'palette': [[70, 130, 180], [70, 70, 70], [128, 64, 128], [244, 35, 232], [107, 142, 35], [0, 0, 142]],
    }
    FOLDERS = {'img_path': 'images', 'seg_map_path': 'labels'}
    SPLITS = ('source', 'target', 'val')

    def __init__(
        self, split: str, count: int, size: tuple[int, int], data_root: str | None = None, **kwargs: Any
    ) -> None:
        if split not in self.SPLITS:
            raise CAGError(f'GeneratedStreetsDataset.split is {split!r}. Use one of {self.SPLITS}.')
        cache = Path(os.environ.get('XDG_CACHE_HOME') or Path.home() / '.cache', 'mmseg-cag')
        root = Path(data_root or cache, f'streets{_DRAWING_VERSION}_{split}_{count}_{size[1]}x{size[0]}')
        for index in range(count):
            paths = [root / folder / f'{index:04}.png' for folder in self.FOLDERS.values()]
            if not all(path.exists() for path in paths):
                image, labels = draw_scene((self.SPLITS.index(split), index), size, dusk=split != 'source')
                for path, pixels in zip(paths, (image[..., ::-1], labels), strict=True):
                    write_bytes(path, cv2.imencode('.png', pixels)[1].tobytes())
        super().__init__(data_root=str(root), **kwargs)

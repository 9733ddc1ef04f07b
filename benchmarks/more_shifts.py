"""Writes two more folders for `shifts.py --shifts`: CamVid by day and at dusk, and generated surface defects."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import cv2
import mmcv
import numpy as np
from shift_data import STREET_CLASSES

_DUSK_DRIVE, _DUSK_TARGET = '0001TP', 42  # the drive's first frames are the target, and its last 20 are scored
_VOID = 11


def _write(folder: Path, name: str, image: np.ndarray, labels: np.ndarray) -> None:
    for kind, pixels in (('images', image), ('labels', labels)):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(folder / kind / f'{name}.png'), pixels)


def _name_classes(folder: Path, classes: Sequence[str]) -> None:
    (folder / 'classes.txt').write_text('\n'.join(classes) + '\n')


def write_dusk(camvid: Path, folder: Path) -> None:
    paths = sorted((camvid / 'train').iterdir())
    dusk = [path for path in paths if path.name.startswith(_DUSK_DRIVE)]
    for path in paths:
        split = 'source' if path not in dusk else 'target' if path in dusk[:_DUSK_TARGET] else 'val'
        labels = mmcv.imread(camvid / 'trainannot' / path.name, 'grayscale')
        labels[labels == _VOID] = 255
        _write(folder / split, path.stem, mmcv.imread(path), labels)
    _name_classes(folder, [*STREET_CLASSES, 'bicyclist'])


def _defect(random: np.random.Generator, height: int, width: int) -> np.ndarray:
    """The labels of one hole or one crack."""
    labels = np.zeros((height, width), np.uint8)
    if random.random() < 0.5:
        centre = [int(random.integers(20, side - 20)) for side in (width, height)]
        axes = int(random.integers(4, 12)), int(random.integers(3, 8))
        return cv2.ellipse(labels, centre, axes, random.uniform(0, 180), 0, 360, 1, -1)
    angles = random.uniform(0, 6.3) + np.cumsum(random.normal(0, 0.35, random.integers(10, 30)))
    start = [random.integers(40, side - 40) for side in (width, height)]
    points = np.cumsum(6 * np.c_[np.cos(angles), np.sin(angles)], 0) + start
    return cv2.polylines(labels, [points.astype(np.int32)], False, 2, int(random.integers(2, 4)))


def surface(random: np.random.Generator, cast: bool) -> tuple[np.ndarray, np.ndarray]:
    """Bright brushed metal, or dark and unevenly lit ``cast`` metal. Six in ten have a defect."""
    size = int(random.integers(200, 320)), int(random.integers(240, 420))

    def noise(across: float, down: float = 0) -> np.ndarray:
        blurred = cv2.GaussianBlur(random.normal(size=size).astype(np.float32), (0, 0), across, sigmaY=down)
        return blurred / blurred.std()

    level = random.uniform(50, 90) if cast else random.uniform(100, 160)
    grain = 0.1 * noise(1.2) + 0.06 * noise(5) if cast else 0.07 * noise(0.6, 9) + 0.03 * noise(0.7)
    light = 1 + (0.25 if cast else 0.08) * noise(50)
    labels = _defect(random, *size) if random.random() < 0.6 else np.zeros(size, np.uint8)
    outline = cv2.GaussianBlur((labels > 0).astype(np.float32), (0, 0), 1.3 if cast else 0.9)
    depth = outline * random.uniform(0.2, 0.55) * (1 + 0.25 * noise(4))
    image = level * light * (1 + grain) * (1 - depth) + random.normal(0, 2, size)
    return image.clip(0, 255).astype(np.uint8), labels


def write_defects(folder: Path) -> None:
    for seed, (split, count) in enumerate({'source': 150, 'target': 80, 'val': 60}.items()):
        for index in range(count):
            random = np.random.default_rng((seed, index))
            _write(folder / split, f'{split}{index:03}', *surface(random, cast=split != 'source'))
    _name_classes(folder, ['background', 'hole', 'crack'])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('out', type=Path, help='gets the folders dusk and defects')
    out, camvid = parser.parse_args().out, Path(os.environ.get('CAG_DATA') or 'data', 'camvid')
    write_defects(out / 'defects')
    if camvid.is_dir():
        write_dusk(camvid, out / 'dusk')
    else:
        print('Skipping dusk: $CAG_DATA has no camvid folder.')


if __name__ == '__main__':
    main()

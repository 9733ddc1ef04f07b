"""The plus recipe, as `mmseg-cag init` sets it up, on a generated shift with two classes and no streets."""

import argparse
import contextlib
import io
from pathlib import Path

import cv2
import numpy as np
from recipes import folder, scores, train
from variants import NO_ANCHORS, Variant

from mmseg_cag.cli import main as cli
from mmseg_cag.storage.files import write_bytes

SIDE = 256
COUNTS = {'source': 100, 'target': 100, 'val': 30}


def draw(seed: tuple[int, int], faded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Stained cells, as an RGB image and a 0/255 mask. Faded slides are dull, blurred, unevenly lit and scratched."""
    random = np.random.default_rng(seed)

    def point() -> list[int]:
        return random.integers(0, SIDE, 2).tolist()

    def texture(coarseness: float) -> np.ndarray:
        noise = cv2.GaussianBlur(random.normal(0, 1, (SIDE, SIDE)), (0, 0), coarseness)
        return (noise / noise.std())[..., None]

    cells, scratches = np.zeros((2, SIDE, SIDE), np.uint8)
    for _ in range(random.integers(6, 16)):
        centre, radii = point(), random.integers(9, 20, 2) * (1.2 if faded else 1)
        cv2.ellipse(cells, centre, radii.astype(int).tolist(), random.uniform(0, 180), 0, 360, 1, -1)
    ground, stain = ((185, 180, 150), (150, 140, 120)) if faded else ((225, 190, 205), (110, 70, 150))
    image = np.where(cells[..., None], np.add(stain, 14 * texture(1)), np.add(ground, 6 * texture(3)))
    if faded:
        for _ in range(random.integers(0, 6)):
            cv2.line(scratches, point(), point(), 1, int(random.integers(2, 7)))
        image += 18 * texture(25) - 35 * (scratches > cells)[..., None]
        image = cv2.GaussianBlur(image, (0, 0), random.uniform(0.5, 1.6))
        image += random.normal(0, random.uniform(2, 9), image.shape)
    return image.clip(0, 255).astype(np.uint8), cells * 255


def write_config(root: Path) -> Path:
    for number, (split, count) in enumerate(COUNTS.items()):
        for index in range(count):
            image, mask = draw((number, index), faded=split != 'source')
            for kind, pixels in (('images', image[..., ::-1]), ('labels', mask))[: 1 if split == 'target' else 2]:
                write_bytes(root / split / kind / f'{index}.png', cv2.imencode('.png', pixels)[1].tobytes(), False)
    flags = [f'--{path.parent.name}-{path.name}={path}' for split in COUNTS for path in (root / split).iterdir()]
    with contextlib.redirect_stdout(io.StringIO()):
        failed = cli(['init', *flags, '--classes=ground,cell', '--device=cpu', '--force', f'--out={root}/cells.py'])
    if failed:
        raise SystemExit(failed)
    return root / 'cells.py'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/cells'))
    parser.add_argument('--seed', type=int, default=0)
    args = parser.parse_args()
    config = write_config(args.work_dir)
    for variant in (Variant('plus', config=config), Variant('no_anchors', NO_ANCHORS, 'warmup', config)):
        train(args.work_dir, variant, args.seed)
        print(f'mIoU of {variant.name}: {scores(folder(args.work_dir, variant, args.seed))}')


if __name__ == '__main__':
    main()

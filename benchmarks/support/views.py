"""What a second view of each image adds to `predict`. It starts from the finished `adapt` runs of `shifts`."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from mmseg.evaluation import IoUMetric
from mmseg.registry import DATASETS
from torch import Tensor

import mmseg_cag
from mmseg_cag.equations import IGNORE
from mmseg_cag.equations.selection import evenly
from mmseg_cag.methods.cag.labeller import Labeller
from mmseg_cag.models import CAGSegmentor

from .shift_data import find_shifts
from .shift_runs import Job
from .shift_table import markdown, select

SECOND_VIEWS = {'mirrored': 1.0, 'mirrored and enlarged': 1.25}


def view_logits(model: CAGSegmentor, images: Tensor, scale: float, mirror: bool, size: torch.Size) -> Tensor:
    view = F.interpolate(images, scale_factor=scale, mode='bilinear').flip([-1] * mirror)
    logits = model.inference(view, [{'ori_shape': size}]).flip([-1] * mirror)
    return F.interpolate(logits, size, mode='bilinear')[0]


@torch.no_grad()
def mious(work_dir: Path, count: int) -> list[float]:
    """On ``count`` validation images: the plain mIoU, and that with each second view."""
    segmenter = mmseg_cag.load(work_dir)
    model, dataset = segmenter.model, DATASETS.build(segmenter.cfg.val_dataloader.dataset)
    areas = torch.zeros(1 + len(SECOND_VIEWS), 4, model.num_classes, dtype=torch.double)
    for item in map(dataset.__getitem__, evenly(len(dataset), count)):
        images, truth = Labeller(model).images(item), item['data_samples'].gt_sem_seg.data[0]
        plain = view_logits(model, images, 1.0, False, truth.shape)
        others = [view_logits(model, images, scale, True, truth.shape) for scale in SECOND_VIEWS.values()]
        for sums, logits in zip(areas, [plain, *(plain + other for other in others)], strict=True):
            sums += torch.stack(IoUMetric.intersect_and_union(logits.max(0)[1].cpu(), truth, model.num_classes, IGNORE))
    return (100 * (areas[:, 0] / areas[:, 1]).nanmean(1)).tolist()


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/shifts'))
    parser.add_argument('--shifts', nargs='+', help='as for `shifts`')
    parser.add_argument('--images', type=int, default=16, help='of each validation set')
    args = parser.parse_args(words)
    root, rows = args.work_dir.resolve(), []
    for shift in select(args.shifts, find_shifts(), root):
        plain, *others = mious(Job(root, shift, 0, 'adapt').folder, args.images)
        rows.append([shift.name, f'{plain:.1f}', *(f'{other - plain:+.2f}' for other in others)])
        print(*rows[-1], flush=True)
    print(markdown(['shift', 'mIoU', *SECOND_VIEWS], rows))

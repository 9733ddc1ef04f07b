"""A source-only model, corrected at test time by a DINOv2 probe that saw the source alone.

The stages draw on DINOv2, so this shows what those weights give without any adaptation.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from mmseg_cag.api.running import build_runner
from mmseg_cag.api.trained import load_config, load_model, trained_files
from mmseg_cag.engine.labelling.briefing import labelled_cells
from mmseg_cag.engine.verdict.rule import mean_iou
from mmseg_cag.equations import IGNORE
from mmseg_cag.models.labeller import Labeller
from mmseg_cag.parts import SecondOpinion


@torch.no_grad()
def scores(work_dir: Path, folder: str) -> list[float]:
    """mIoU of the work dir's ``pretrain``: as it is, and corrected."""
    config, checkpoint = trained_files(work_dir, 'pretrain')
    cfg = load_config(config)
    cfg.merge_from_dict({'work_dir': folder, 'log_level': 'ERROR', 'resume': False})
    runner = build_runner(cfg)
    domains, val = runner.train_loop.domains, runner.val_loop.dataloader.dataset
    labeller, opinion = Labeller(load_model(cfg, checkpoint)), SecondOpinion()
    labeller.model.use_fast_paths()
    source = labelled_cells(labeller, opinion, domains.whole_source, domains.source_pixels)
    fitted, pixels = opinion.fit(source, source), []
    for item in map(val.__getitem__, range(len(val))):
        images, truth = labeller.images(item), item['data_samples'].gt_sem_seg.data
        logits = labeller.forward(images)[1]
        both = torch.cat([logits, logits + opinion.correct(fitted, labeller.colours(images), logits)])
        told = F.interpolate(both, truth.shape[1:], mode='bilinear').max(1)[1]
        pixels.append(torch.cat([truth, told]).byte()[:, truth[0] != IGNORE].numpy())
    true, *answers = np.concatenate(pixels, axis=1)
    return [round(mean_iou(true, answer, np.ones(len(domains.classes), bool)), 1) for answer in answers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('work_dirs', type=Path, nargs='+')
    for work_dir in parser.parse_args().work_dirs:
        with tempfile.TemporaryDirectory() as folder:
            print(work_dir, 'as it is, corrected:', *scores(work_dir, folder), flush=True)


if __name__ == '__main__':
    main()

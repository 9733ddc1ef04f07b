"""The rows of the paper's ablation table on CARLA to CamVid. The rows of one seed share their warm-up."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mmengine.config import Config
from prettytable import PrettyTable, TableStyle

from mmseg_cag import config_path
from mmseg_cag.config_files import config_text
from mmseg_cag.storage.files import read_json

PHASES = ('pretrain', 'warmup', 'stage1', 'stage2', 'stage3')


@dataclass(frozen=True)
class Row:
    changes: dict[str, Any] = field(default_factory=dict)
    config: str = 'carla2camvid'
    after_warmup: bool = True


def _only(*terms: str, stages: int = 1) -> Row:
    weights = {term: 0.7 if '_dis' in term else 0.5 for term in terms}
    return Row({'train_cfg.stage.losses': {'_delete_': True, **weights}, 'train_cfg.num_stages': stages})


ROWS = {
    'warmup': Row({'train_cfg.num_stages': 0}, after_warmup=False),
    'whole': Row(),
    'ce_prob': _only('target_ce_prob', stages=3),
    'source_only': Row(
        {'train_cfg.pretrain.iters': 1000, 'train_cfg.warmup': None, 'train_cfg.num_stages': 0}, after_warmup=False
    ),
    'paper_text': Row(config='carla2camvid_paper'),
    'class_mean': Row({'model.distance_loss': {'mode': 'class_mean', 'loss_weight': 10}}),
    'dis_prob': _only('source_dis', 'target_dis_prob'),
    'dis': _only('source_dis', 'target_dis'),
    'ce': _only('target_ce'),
    'dis_ce': _only('source_dis', 'target_dis', 'target_ce'),
    'ce_ce_prob': _only('target_ce', 'target_ce_prob'),
}


def scores(work_dir: Path) -> dict[str, float] | None:
    """mIoU by phase, once the run has finished."""
    if not (work_dir / 'summary.json').exists():
        return None
    summary = read_json(work_dir / 'summary.json')
    found = {phase['name']: phase['metrics']['mIoU'] for phase in summary['phases']}
    return found if len(found) == len(summary['planned']) else None


def _take_labels(stage: Path, done: Path) -> None:
    """The first stage's anchors and labels depend on the warm-up alone. A run checks that before it keeps them."""
    if (done / 'model.pth').exists() and not stage.exists():
        shutil.copytree(done, stage, ignore=shutil.ignore_patterns('*.pth', '*.json', 'probe.npz'))


def train(root: Path, name: str, seed: int) -> Path:
    row, work_dir = ROWS[name], root / name / f'seed{seed}'
    if scores(work_dir) is not None:
        return work_dir
    cfg = Config.fromfile(config_path(f'cag/{row.config}.py'))
    cfg.merge_from_dict({**row.changes, 'randomness.seed': seed, 'default_hooks.report': None})
    if row.after_warmup:
        # A phase's batches follow from the seed and its name, so this equals a whole run.
        cfg.load_from = str(train(root, 'warmup', seed).resolve() / 'warmup/model.pth')
        cfg.train_cfg.update(pretrain=None, warmup=None)
        if row.config == ROWS['whole'].config:
            _take_labels(work_dir / 'stage1', root / 'whole' / work_dir.name / 'stage1')
    work_dir.mkdir(parents=True, exist_ok=True)
    config = work_dir / 'config.py'
    config.write_text(config_text(cfg.to_dict()))
    command = [sys.executable, '-m', 'mmseg_cag', 'train', str(config), '--work-dir', str(work_dir), '--resume']
    # One thread, since the last digits of a sum, and so the scores, depend on their number.
    done = subprocess.run(command, env={**os.environ, 'OMP_NUM_THREADS': '1'}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f'{work_dir} failed:\n{done.stderr[-2000:]}')
    print(f'{name}, seed {seed}: {scores(work_dir)}', flush=True)
    return work_dir


def table(root: Path, seeds: list[int]) -> str:
    rows = PrettyTable(['run', 'seeds', *PHASES], align='l')
    rows.set_style(TableStyle.MARKDOWN)
    for name in ROWS:
        runs = [found for seed in seeds if (found := scores(root / name / f'seed{seed}'))]
        cells = []
        for values in ([run[phase] for run in runs if phase in run] for phase in PHASES):
            deviation = f' ± {statistics.stdev(values):.1f}' if len(values) > 1 else ''
            cells.append(f'{statistics.mean(values):.1f}{deviation}' if values else '')
        rows.add_row([name, len(runs), *cells])
    return rows.get_string()


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/paper'))
    parser.add_argument('--rows', nargs='*', choices=ROWS, default=list(ROWS), help='none prints what has finished')
    parser.add_argument('--seeds', type=int, nargs='+', default=[0, 1, 2])
    parser.add_argument('--jobs', type=int, default=2, help='seeds at a time')
    args = parser.parse_args(words)
    with ThreadPoolExecutor(args.jobs) as pool:
        list(pool.map(lambda seed: [train(args.work_dir, name, seed) for name in args.rows], args.seeds))
    print(f"mIoU of each phase's last checkpoint: mean ± standard deviation\n{table(args.work_dir, args.seeds)}")

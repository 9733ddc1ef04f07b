"""What adaptation costs, as ratios to a baseline measured in the same run. Uses a GPU if there is one."""

import argparse
import copy
import json
import multiprocessing
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from mmengine.device import get_device
from mmengine.model import revert_sync_batchnorm
from mmengine.optim import build_optim_wrapper
from mmengine.registry import init_default_scope
from mmengine.structures import PixelData
from mmseg.registry import MODELS
from prettytable import PrettyTable
from support.cores import cores_figures
from support.measure import Work, peak_bytes, seconds, spread, time_ratios

from mmseg_cag import config_path, equations
from mmseg_cag.api.exporting import stock_model
from mmseg_cag.api.onnx_export import export_onnx
from mmseg_cag.api.predicting import Segmenter
from mmseg_cag.api.trained import open_checkpoint
from mmseg_cag.datasets.check import entries
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine import CAGRunner
from mmseg_cag.engine.running.runner import compile_network
from mmseg_cag.engine.running.trainer import PhaseTrainer
from mmseg_cag.methods.cag import passes
from mmseg_cag.methods.cag.labeller import Labeller
from mmseg_cag.networks.dino import DINOv2, has_bfloat16
from mmseg_cag.storage.checkpoints import save_checkpoint
from mmseg_cag.storage.pseudo_labels import write_pseudo_labels

Figures = dict[str, list[float]]


def has_half_precision() -> bool:
    """Without the instructions, a CPU emulates it so slowly that a step takes minutes."""
    return get_device() != 'cpu' or has_bfloat16()


def build_runner(name: str, folder: Path, size: tuple[int, int] | None = None, count: int = 1, **model: Any) -> Any:
    """The config's runner; with ``size``, on generated images of that size with one of each domain in a batch."""
    cfg = Config.fromfile(config_path(f'cag/{name}.py'))
    cfg.merge_from_dict({'work_dir': str(folder), 'log_level': 'ERROR', 'experiment_name': uuid.uuid4().hex})
    cfg.model.update(model)
    if size is not None:
        steps = [{'type': step} for step in ('LoadImageFromFile', 'LoadAnnotations', 'PackSegInputs')]
        scenes = {
            'type': 'GeneratedStreetsDataset',
            'size': size,
            'count': count,
            'data_root': str(folder),
            'pipeline': steps,
        }
        cfg.train_dataloader = {'dataset': {**scenes, 'split': 'source'}}
        cfg.target_dataloader = {'dataset': {'type': 'PseudoLabelDataset', 'dataset': {**scenes, 'split': 'target'}}}
        cfg.pass_scales = None
    runner = CAGRunner.from_cfg(cfg)
    network = runner.train_loop.model
    network.use_fast_paths()
    network.set_anchors(torch.rand_like(network.anchors), torch.ones_like(network.anchor_present))
    return runner


def step_figures(name: str, folder: Path, size: tuple[int, int], repeats: int, compiled: bool) -> Figures:
    """A stage's step beside a stock supervised step on the same images, with BatchNorm alike and rates of 0."""

    def ours(amp: bool, compiled: bool = False, **model: Any) -> tuple[Any, Any, Work]:
        runner = build_runner(name, folder, size, **model)
        loop = runner.train_loop
        runner.cfg.optim_wrapper.type = 'AmpOptimWrapper' if amp else 'OptimWrapper'
        if compiled:
            compile_network(loop.model, {})
        trainer = PhaseTrainer(runner, loop.model, loop.phases[-1])
        batch = trainer.start(loop.domains, 0, 10**6, [0, 0])[0]
        trainer.optim_wrapper.scale_rates(0)
        source, target = batch['data_samples']
        target.gt_sem_seg = PixelData(data=source.gt_sem_seg.data.repeat(2, 1, 1))
        return runner, batch, lambda: trainer.step(batch, 0, False)

    runner, batch, fp32 = ours(amp=False)
    stock = revert_sync_batchnorm(MODELS.build(stock_model(runner.cfg.model))).to(get_device())
    stock.load_state_dict(runner.model.state_dict())
    stock.train()
    for module in stock.modules() if runner.train_loop.phases[-1].objective.freeze_bn == 'all' else ():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            module.eval().requires_grad_(False)
    wrapper = build_optim_wrapper(stock, runner.cfg.optim_wrapper)
    for group in wrapper.param_groups:
        group['lr'] = 0.0
    supervised = {**batch, 'data_samples': [copy.deepcopy(batch['data_samples'][0]) for _ in range(2)]}

    def baseline() -> None:
        stock.train_step(supervised, wrapper)

    settings, half = {'step_fp32': fp32}, has_half_precision()
    settings['step_channels_last'] = ours(amp=False, channels_last=True)[2]
    if half:
        settings['step_amp'] = ours(amp=True)[2]
    if compiled and (get_device() == 'cuda' or shutil.which('g++')):
        settings['step_compiled'] = ours(amp=False, compiled=True)[2]
        if half:
            settings['step_amp_compiled'] = ours(amp=True, compiled=True)[2]
    ratios = time_ratios(baseline, settings, repeats)
    ratios.update(step_best=min(ratios.values(), key=statistics.median), step_amp=ratios.get('step_amp', []))
    states = [value for state in wrapper.optimizer.state.values() for value in state.values()]
    resident = sum(tensor.nbytes for tensor in (*stock.parameters(), *states))
    return {**ratios, 'step_memory': [(resident + peak_bytes(fp32)) / (resident + peak_bytes(baseline))]}


def pass_work(runner: Any, folder: Path) -> dict[str, Work]:
    loop = runner.train_loop
    labeller, domains = Labeller(loop.model.eval()), loop.domains
    indices, thresholds = range(len(domains.source)), torch.zeros(2, loop.model.num_classes, device=get_device())
    paths = [domains.target.label_path(folder / 'labels', index) for index in indices]

    @torch.no_grad()
    def bare() -> None:
        for index in indices:
            labeller.forward(labeller.images(domains.whole_target[index]))

    return {
        'bare': bare,
        'anchor_pass': lambda: passes.anchor_pass(labeller, domains.whole_source, indices),
        # A new origin each time, so that no stored label is kept.
        'label_pass': lambda: passes.label_pass(labeller, domains.whole_target, paths, thresholds, uuid.uuid4().hex),
    }


def pass_figures(name: str, folder: Path, size: tuple[int, int], count: int, repeats: int) -> Figures:
    """Beside the same model's forward pass, fast paths included. All load their images without workers."""
    work = pass_work(build_runner(name, folder, size, count), folder)
    return time_ratios(work.pop('bare'), work, repeats)


def both_passes(folder: Path, count: int) -> tuple[float, int]:
    work = pass_work(build_runner('carla2camvid', folder, (270, 360), count), folder)
    work['bare']()
    taken = seconds(work['anchor_pass']) + seconds(work['label_pass'])
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def scaling_figures(folder: Path) -> Figures:
    """Each size in a process of its own, whose peak resident memory is compared."""
    results = []
    for count in (20, 200):
        with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
            results.append(pool.submit(both_passes, folder, count).result())
    (few_time, few_memory), (many_time, many_memory) = results
    return {'passes_10x_time': [many_time / few_time], 'passes_10x_memory': [many_memory / few_memory]}


def labelling_figures(repeats: int) -> Figures:
    """The features of a 2048x1024 image at stride 4, in the layout that the network leaves them in."""
    features = torch.rand(1, 256, 256, 512, device=get_device()).contiguous(memory_format=torch.channels_last)
    anchors, present = torch.rand(19, 256, device=get_device()), torch.ones(19, device=get_device()).bool()

    def ours() -> torch.Tensor:
        return equations.assign_labels(
            *equations.anchor_margins(equations.anchor_distances(features, anchors, present)), 0.05
        )

    def plain() -> torch.Tensor:
        distances = torch.stack([(features - anchor[:, None, None]).norm(dim=1) for anchor in anchors], dim=1)
        nearest, classes = distances.topk(2, dim=1, largest=False)
        return torch.where(nearest[:, 1] - nearest[:, 0] > 0.05, classes[:, 0], equations.IGNORE)

    if (ours() != plain()).float().mean() > 1e-3:
        raise RuntimeError('the two versions disagree')
    ratios = time_ratios(ours, {'labelling_speedup': plain}, repeats)
    return {**ratios, 'labelling_memory_over_features': [peak_bytes(ours) / features.nbytes]}


def real_data_figures(folder: Path, repeats: int) -> Figures:
    runner = build_runner('carla2camvid', folder)
    loop, val = runner.train_loop, runner.val_loop.dataloader.dataset
    loop.domains.check(val)
    labeller, target = Labeller(loop.model.eval()), loop.domains.target
    paths = [target.label_path(folder / 'real', index) for index in range(len(target))]
    passes.label_pass(labeller, loop.domains.whole_target, paths, torch.zeros(2, 10, device=get_device()), 'real')
    target.use_labels(folder / 'real', 'real')
    for index in range(len(loop.domains.source)):
        loop.domains.source[index]  # fills the config's cache, as pretraining has by the first stage
    trainer = PhaseTrainer(runner, loop.model, loop.phases[-1])
    batches, waits = trainer.start(loop.domains, 0, 10**6, [0, 0]), []
    for step in range(10 * repeats):
        start = time.perf_counter()
        batch = batches[step]
        loaded = time.perf_counter()
        trainer.step(batch, step, False)
        waits.append((loaded - start) / (time.perf_counter() - start))

    sizes = []
    for info in entries(val)[::10]:
        # Enlarged with smooth borders, and stored at full size, although a real stage stores a coarser grid.
        classes = torch.nn.functional.one_hot(torch.from_numpy(np.minimum(load_label(info), 10)).long(), 11)
        shares, labels = torch.nn.functional.interpolate(
            classes.permute(2, 0, 1)[None].float(), (1024, 2048), mode='bilinear'
        )[0].max(0)
        kinds = torch.stack([equations.assign_labels(shares, labels, least) for least in (0.6, 0.9)])
        write_pseudo_labels(folder / 'size.png', kinds.byte().numpy(), 'size')
        sizes.append((folder / 'size.png').stat().st_size / 1000)
    return {'data_wait': waits, 'label_kb': sizes}


def sharing_figures(folder: Path) -> Figures:
    """Two runs at once, each with a thread for every core, beside one run alone. Start-up is left out."""
    environment = {key: value for key, value in os.environ.items() if key not in ('OMP_NUM_THREADS', 'MKL_NUM_THREADS')}

    def step_seconds(*names: str) -> float:
        words = [sys.executable, '-m', 'mmseg_cag', 'train', config_path('cag/demo.py'), '--cfg-options']
        words += ['train_cfg.pretrain.iters=200', 'train_cfg.warmup=None', 'train_cfg.num_stages=0', '--work-dir']
        runs = [subprocess.Popen([*words, folder / name], env=environment, stdout=subprocess.DEVNULL) for name in names]
        if any([run.wait() for run in runs]):
            raise RuntimeError('a run failed')
        lines = next((folder / names[0]).glob('2*/vis_data/scalars.json')).read_text().splitlines()
        return statistics.median(entry['time'] for entry in map(json.loads, lines) if 'loss' in entry)

    alone = step_seconds('alone')
    return {'two_runs': [step_seconds('first', 'second') / alone]}


def predict_figures(folder: Path, repeats: int) -> Figures:
    """Seconds for a megapixel at the working scale, in `predict` and in onnxruntime, for ``predicts=folder.name``."""
    import onnxruntime

    cfg = Config.fromfile(config_path('cag/ensemble_cpu.py'))
    steps = [{'type': 'LoadImageFromFile'}, {'type': 'PackSegInputs'}]
    cfg.merge_from_dict({'test_pipeline': steps, 'model.predicts': folder.name})
    cfg.train_dataloader = cfg.val_dataloader = cfg.test_dataloader = None
    init_default_scope('mmseg')
    model = MODELS.build(cfg.model)
    model.init_weights()
    save_checkpoint(folder / 'model.pth', model.state_dict(), {})
    trained, options = open_checkpoint(cfg, folder / 'model.pth'), onnxruntime.SessionOptions()
    segmenter, exact = Segmenter(trained), Segmenter(trained)
    for encoder in exact.model.modules():
        if isinstance(encoder, DINOv2):
            encoder.kernels = 'exact'
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(export_onnx(segmenter, folder), options)
    image = draw_scene((0,), (384, 448), dusk=False)[0]
    feed = {'image': image.transpose(2, 0, 1)[None].astype(np.float32)}
    works: dict[str, Work] = {
        'torch': lambda: segmenter.predict(image),
        'exact': lambda: exact.predict(image),
        'onnx': lambda: session.run(None, feed),
    }
    turns = [{name: seconds(work) * 3e6 / image.size for name, work in works.items()} for _ in range(repeats + 1)]
    return {f'seconds_a_megapixel_{folder.name}_{name}': [turn[name] for turn in turns[1:]] for name in works}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--json', type=Path, help='write the medians, and every sample, here')
    parser.add_argument(
        '--crop', type=int, nargs=2, default=(640, 384), metavar=('W', 'H'), help='for the large network'
    )
    parser.add_argument('--repeats', type=int, default=5)
    names = ('large', 'small', 'labelling', 'scaling', 'real', 'sharing', 'predict', 'cores')
    parser.add_argument('--only', nargs='+', choices=names)
    parser.add_argument('--cores', type=Path, metavar='CONFIG', help='also train this on one core, and on more')
    parser.add_argument('--no-compile', action='store_true', help='skip inductor, which takes minutes to start')
    args = parser.parse_args()
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder, crop, repeats = Path(temporary), (args.crop[1], args.crop[0]), args.repeats

        def network(name: str, size: tuple[int, int], count: int, turns: int, prefix: str = '') -> Figures:
            compiled = not (args.no_compile or prefix)
            found = {
                **step_figures(name, folder, size, turns, compiled),
                **pass_figures(name, folder, size, count, repeats),
            }
            return {prefix + key: values for key, values in found.items()}

        groups = {
            'large': lambda: network('gta2cs', crop, 2, repeats),
            'small': lambda: network('carla2camvid', (270, 360), 30, 4 * repeats, 'small_'),
            'labelling': lambda: labelling_figures(repeats),
            'scaling': lambda: scaling_figures(folder),
            'sharing': lambda: sharing_figures(folder),
            'predict': lambda: {
                key: figure
                for name in ('both', 'own')
                for key, figure in predict_figures(folder / name, repeats).items()
            },
            'real': lambda: real_data_figures(folder, repeats),
        }
        if not Path(Config.fromfile(config_path('cag/carla2camvid.py')).data_root, 'camvid').is_dir():
            print('Skipping data_wait and label_kb: $CAG_DATA has no camvid folder.')
            del groups['real']
        if args.cores:
            groups['cores'] = lambda: cores_figures(args.cores, folder)
        for group in (group for group in groups if not args.only or group in args.only):
            figures.update(groups[group]())
            if args.json:
                medians = {name: statistics.median(values) if values else None for name, values in figures.items()}
                args.json.write_text(json.dumps({'format': 1, **medians, 'samples': figures}, indent=1))
    table = PrettyTable(['figure', 'median (range)'], align='l')
    for name, values in figures.items():
        table.add_row([name, spread(values) if values else 'skipped: no bf16'])
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f'CPU, {torch.get_num_threads()} threads'
    print(f'{device}, torch {torch.__version__}, large crop {args.crop[0]}x{args.crop[1]}\n{table}')


if __name__ == '__main__':
    main()

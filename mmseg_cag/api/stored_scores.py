"""The scores that runs and tests have left, each with what was trained and what it was scored on."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from pathlib import Path

from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.runner import Runner

from ..config_files import flattened
from ..datasets.check import entries
from ..datasets.content import fingerprints
from ..engine.recovery.data_changes import list_images
from ..engine.recovery.ranks import log, main_only
from ..errors import CAGError
from ..records import NewSettings, Settings, Stored
from ..storage.files import digest, file_digest, plain, read_json, write_json
from ..storage.split import ImageSet, Split, read_split
from ..storage.work_dir import WorkDir

TEST_FILE = 'test.record'  # JSON, but scripts take the only .json beside a test's log for mmengine's scores
# They say how a job was started and logged, and do not change what it learns.
_INCIDENTAL = (
    'work_dir', 'randomness.seed', 'resume', 'launcher', 'experiment_name', 'visualizer', 'log_level', 'log_style',
    'log_processor', 'env_cfg', 'default_hooks.checkpoint', 'default_hooks.logger', 'train_dataloader.num_workers',
    'target_dataloader.num_workers', 'val_dataloader', 'val_evaluator', 'test_dataloader', 'test_evaluator', '_',
)  # fmt: skip
_PLACES = {'data_root', 'data_prefix', 'ann_file'}
_AT_TEST_TIME = ('model.test_cfg', 'model.predicts')  # a test's own config decides these
_LOADERS = {'source': 'train_dataloader', 'target': 'target_dataloader'}


@dataclass(frozen=True)
class StoredScore:
    """One model on one set of images."""

    path: Path  # of the work dir, or of the test's folder
    name: str  # of the model, where no setting tells it from others
    settings: NewSettings  # by dotted key: what made the model, with its data by content
    places: dict[str, str]  # for the settings that are digests, where the files lay
    seed: int | None
    ranks: int | None
    finished: bool
    iters: int | None
    images: str  # a digest of the scored set
    set_names: Sequence[str]  # from the shortest to the fullest
    protocol: NewSettings  # by dotted key: how that set was read and scored
    metrics: Mapping[str, float]


def under(key: str, prefixes: Sequence[str]) -> bool:
    return any(key == prefix or key.startswith(prefix if prefix == '_' else f'{prefix}.') for prefix in prefixes)


def _is_place(key: str, value: object) -> bool:
    return bool(_PLACES & set(key.split('.'))) or ('dataset.' in key and isinstance(value, str) and os.sep in value)


def _folder(loader: object) -> str:
    """Where a dataloader's images lie."""
    flat = dict(flattened(loader))
    root, images = (
        next((str(flat[key]) for key in flat if key.endswith(end)), '') for end in ('data_root', 'img_path')
    )
    return os.path.join(root, images).rstrip(os.sep)


def _content(found: ImageSet) -> str:
    """Free of the files' names and order."""
    return digest(sorted(zip(found.images, found.labels, strict=True)))


def _stored_run(files: WorkDir) -> Stored:
    try:
        cfg = Config.fromfile(files.config, import_custom_modules=False).to_dict()
    except Exception as error:
        raise CAGError(f'Cannot read {files.config} ({error}). Train with --resume to write it again.') from error
    summary = read_json(files.summary) if files.summary.exists() else {}
    split = read_split(files.split) if files.split.exists() else Split({})
    started = read_json(files.run) if files.run.exists() else {}
    return {
        'name': files.root.resolve().name,
        'config': plain(cfg),
        'data': {name: _content(found) for name, found in split.sets.items()},
        'ranks': started.get('ranks'),
        'changed': bool(split.changes or started.get('changed')),
        'phases': summary.get('phases', []),
        'planned': summary.get('planned', []),
    }


def _settings(run: Stored) -> NewSettings:
    flat = dict(flattened(run['config']))
    settings = {key: value for key, value in flat.items() if not under(key, _INCIDENTAL)}
    if run.get('changed'):  # its data or its config changed on the way, so no other run is a seed of it
        settings['changed_midway'] = run['name']
    if not run['data']:  # the first releases stored no split, so only paths tell their data apart
        return settings
    places = {key: str(value) for key, value in flat.items() if _is_place(key, value)}

    def builds_a_place(key: str, value: object) -> bool:
        """As a config's own variable does, such as ``root = '/scratch/job7'``."""
        return '.' not in key and isinstance(value, str) and any(value in place for place in places.values())

    kept = {key: value for key, value in settings.items() if key not in places and not builds_a_place(key, value)}
    return {**kept, **{name: run['data'].get(name) for name in _LOADERS}}


def _score(path: Path, run: Stored, test: Stored, changes: Settings, finished: bool, iters: int | None) -> StoredScore:
    dataset = test['dataset'] or {}
    folder, known = _folder(dataset), dict(flattened({'dataset': dataset, 'evaluator': test['evaluator']}))
    names = [dataset.get('metainfo', {}).get('name'), os.path.basename(dataset.get('data_root') or folder), folder]
    unused = ('dataset.metainfo.name', 'dataset.metainfo.palette', 'evaluator.output_dir', 'evaluator.keep_results')
    return StoredScore(
        path,
        run['name'],
        {key: value for key, value in {**_settings(run), **changes}.items() if value is not None},
        {
            'weights': test.get('checkpoint', ''),
            **{name: _folder(run['config'].get(key)) for name, key in _LOADERS.items()},
        },
        (run['config'].get('randomness') or {}).get('seed'),
        run['ranks'],
        finished,
        iters,
        test['images'] or digest(dataset),
        [*filter(None, names), dataset.get('type', 'validation')],
        {key: value for key, value in known.items() if key not in unused and not _is_place(key, value)},
        test['metrics'],
    )


def _validation_score(path: Path) -> StoredScore:
    run = _stored_run(WorkDir(path))
    phases, cfg = run['phases'], run['config']
    test = {
        'dataset': (cfg.get('val_dataloader') or {}).get('dataset'),
        'evaluator': cfg.get('val_evaluator'),
        'images': run['data'].get('validation'),
        'metrics': phases[-1]['metrics'] if phases else {},
    }
    finished = bool(phases) and len(phases) >= len(run['planned'])
    return _score(path, run, test, {}, finished, sum(phase['iters'] for phase in phases))


def _test_score(path: Path) -> StoredScore:
    test = read_json(path)
    run, checkpoint = test['run'], test['checkpoint']
    last = [f'{name}/model.pth' for name in run['planned'][-1:]] == [checkpoint]
    changes = {key: None for key, _ in flattened(run['config'].get('model'), 'model') if under(key, _AT_TEST_TIME)}
    changes |= {key: value for key, value in flattened(test['model'], 'model') if under(key, _AT_TEST_TIME)}
    changes |= {
        'checkpoint': None if last or test['weights'] else checkpoint,
        'tta': test['tta'] or None,
        'weights': test['weights'],
    }
    iters = sum(phase['iters'] for phase in run['phases']) if last else None
    return _score(path.parent, run, test, changes, True, iters)


def read_scores(path: Path) -> list[StoredScore]:
    """A work dir's last phase, and then the tests that were written to ``path``, the newest first."""
    tests = [path] if path.is_file() else sorted([*path.glob(TEST_FILE), *path.glob(f'*/{TEST_FILE}')], reverse=True)
    scores = [_test_score(file) for file in tests if file.name == TEST_FILE]
    if WorkDir(path).config.is_file():
        own = _validation_score(path)
        return [own, *scores] if own.metrics or not own.finished or not scores else scores
    if not scores:
        raise CAGError(
            f'{path} is no work dir: it has neither a {WorkDir(path).config.name} nor a {TEST_FILE}. Give the folders '
            'that `mmseg-cag train` or `mmseg-cag test` wrote.'
        )
    return scores


class TestRecordHook(Hook):
    """Writes ``test.record`` beside a test's log. It names the checkpoint's run and the scored images by content."""

    @main_only
    def after_test_epoch(self, runner: Runner, metrics: Mapping[str, float] | None = None) -> None:
        numbers = {key: float(value) for key, value in (metrics or {}).items() if isinstance(value, Real)}
        if not numbers:
            return
        cfg, infos = plain(runner.cfg.to_dict()), entries(runner.test_dataloader.dataset)
        checkpoint = Path(cfg['load_from']).expanduser()
        files, weights = WorkDir(checkpoint.resolve().parent.parent), None
        if files.config.is_file():
            run, name = _stored_run(files), checkpoint.resolve().relative_to(files.root).as_posix()
        else:  # of unknown training, so it shares a row with no other weights
            run = {'name': checkpoint.name, 'config': {}, 'data': {}, 'ranks': None, 'phases': [], 'planned': []}
            name, weights = cfg['load_from'], file_digest(checkpoint) if checkpoint.is_file() else cfg['load_from']
        record = {
            'metrics': {key: value for key, value in numbers.items() if isfinite(value)},
            'checkpoint': name,
            'weights': weights,
            'run': run,
            'model': cfg['model'].get('module', cfg['model']),
            'tta': 'module' in cfg['model'],
            'dataset': cfg['test_dataloader']['dataset'],
            'evaluator': cfg['test_evaluator'],
            'images': _content(list_images(infos, fingerprints(infos, log))[0]),
        }
        write_json(Path(runner.log_dir, TEST_FILE), record)

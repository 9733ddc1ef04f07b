"""What a user's own config and checkpoint say of their model and its data."""

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mmseg.registry import MODELS

from ..datasets.chosen_scales import target_profiles
from ..datasets.profiles import Profile, nearest_profile
from ..datasets.union import SegDataset, build_union, members, prediction_steps
from ..errors import CAGError
from ..formats.levels import Reading
from ..methods.cag.segmentor import CAGSegmentor
from ..methods.ensemble import EnsembleSegmentor
from ..progress import note
from ..records import NewSettings, Settings, kind_of
from ..storage.trained_model import TrainedModel
from .data import loader_step
from .folders import image_prefixes, joined, parts_of
from .inputs import Folder
from .label_source import LabelFlags, options_in_run
from .profiling import reading_profiles
from .ranges import measure_reading, sample_paths
from .run_labels import is_model_labelled, run_labels

STOCK_SEGMENTORS = ('EncoderDecoder', 'CascadeEncoderDecoder')
_SET_BY_A_RUN = ('type', 'metainfo', 'pipeline', 'profiles', 'profile')
_GEOMETRY = ('Resize', 'ResizeShortestEdge', 'ResizeToMultiple', 'Pad', 'PackSegInputs')


def _segmentor_class(given: TrainedModel) -> type:
    kind = kind_of(given.cfg.get('model') or {})
    return CAGSegmentor if kind in STOCK_SEGMENTORS else MODELS.get(kind) or object


def is_ensemble(given: TrainedModel) -> bool:
    return issubclass(_segmentor_class(given), EnsembleSegmentor)


def takes_a_partner(given: TrainedModel) -> bool:
    """It would become a ``PairedSegmentor`` for that, and so a subclass would lose its own methods."""
    return _segmentor_class(given) is CAGSegmentor


def check_adaptable(given: TrainedModel, config: object) -> None:
    """``config`` is what errors call its config."""
    if not issubclass(_segmentor_class(given), CAGSegmentor):
        raise CAGError(
            f'model.type in {config} is {kind_of(given.cfg.get("model") or {})!r}. Only {", ".join(STOCK_SEGMENTORS)}, '
            'and CAGSegmentor with its subclasses can be adapted.'
        )
    if not prediction_steps(given.cfg):
        raise CAGError(f'{config} does not say how images are prepared. Give it a test_pipeline.')


def model_settings(given: TrainedModel) -> NewSettings:
    model = copy.deepcopy(given.cfg.to_dict()['model'])
    model['type'] = 'CAGSegmentor' if kind_of(model) in STOCK_SEGMENTORS else kind_of(model)
    model.pop('pretrained', None)
    model['backbone'].pop('init_cfg', None)  # the checkpoint has the weights
    preprocessor = model.setdefault(
        'data_preprocessor', given.cfg.to_dict().get('data_preprocessor') or {'type': 'SegDataPreProcessor'}
    )
    if not preprocessor.get('size') and not preprocessor.get('size_divisor'):
        preprocessor['size_divisor'] = 1
    model['test_cfg'] = model.get('test_cfg') or {'mode': 'whole'}
    return model


def own_optimiser(given: TrainedModel) -> tuple[NewSettings, float]:
    """The user's own, and a rate at which a model that it trained can go on."""
    settings = copy.deepcopy(given.cfg.to_dict().get('optim_wrapper'))
    if not settings:
        keys = {'custom_keys': {'backbone': {'lr_mult': 0.1}}}
        return {'type': 'OptimWrapper', 'optimizer': {'type': 'AdamW', 'lr': 5e-4}, 'paramwise_cfg': keys}, 5e-4
    adaptive = 'Adam' in kind_of(settings['optimizer'])
    if not adaptive and not settings.get('clip_grad'):
        settings['clip_grad'] = {'max_norm': 10}  # BatchNorm is frozen now, and no longer tames a large step
    return settings, settings['optimizer']['lr'] / (3 if adaptive else 10)


def own_source(given: TrainedModel, wanted: bool) -> SegDataset | None:
    """The config's training set, if its files are there."""
    loader = given.cfg.get('train_dataloader')
    if not wanted or not loader:
        return None
    parts = members(loader['dataset'])
    if any(is_model_labelled(part.settings) for part in parts):
        return None
    try:
        dataset = build_union(parts)
        if len(dataset) and os.path.exists(dataset.get_data_info(0)['img_path']):
            return dataset
        reason = 'no image was found'
    except (CAGError, OSError, ValueError, AssertionError) as error:
        reason = str(error).splitlines()[0]
    note(f"The config's training data is not there ({reason}), so the model is adapted without it.")
    return None


def _training_steps(given: TrainedModel) -> list[Settings]:
    loader = given.cfg.get('train_dataloader')
    return members(loader['dataset'])[0].steps if loader else []


def mirrors(given: TrainedModel) -> bool:
    """Only if the model was trained so, or nothing is known: left and right may be classes."""
    steps = _training_steps(given)
    return not steps or any('Flip' in kind_of(step) and step.get('prob', 1) for step in steps)


def crop_size(given: TrainedModel, default: int) -> Sequence[int]:
    sizes = [step.get('crop_size') for step in _training_steps(given)] + [
        given.cfg.model.get('data_preprocessor', {}).get('size')
    ]
    size = next((size for size in sizes if size), default)
    return (size, size) if isinstance(size, int) else tuple(size)


def reading_of(loader: Settings) -> Reading | None:
    """``None`` for a loader of the user's own, or one that asks mmcv for another form of image."""
    if kind_of(loader) not in ('LoadImageFromFile', 'LoadAnyImage') or loader.get('color_type', 'color') != 'color':
        return None
    return Reading.from_loader(loader)


def _samples(given: TrainedModel, folders: Sequence[Settings]) -> list[list[str]]:
    reading = Reading.from_loader(prediction_steps(given.cfg)[0])
    return [sample_paths(folder, reading.channels, reading.pages_as_bands) for folder in folders]


def _readings(given: TrainedModel, folders: Sequence[Settings]) -> list[NewSettings]:
    """``LoadAnyImage``'s arguments for each folder; none where the config has a loader of its own."""
    loader = prediction_steps(given.cfg)[0]
    if reading_of(loader) is None:
        return []
    layout = loader.get('channels', ()), loader.get('pages_as_bands', False)
    return [measure_reading(paths, loader.get('bands'), *layout) for paths in _samples(given, folders)]


def new_profiles(given: TrainedModel, target: Settings) -> list[Profile]:
    """Of the folders of a new target, without their scales yet."""
    folders = parts_of(target)
    return reading_profiles(_samples(given, folders), _readings(given, folders) or [{}] * len(folders))


def scale_for(given: TrainedModel, path: str) -> float:
    """The factor on its pipeline's scale at which the model would predict a file."""
    known = target_profiles(given.cfg)
    return known[nearest_profile(known, path)].scale_of(path)


def pipelines(
    given: TrainedModel, target: Settings, crop: Sequence[int], ragged: float = 0
) -> tuple[list[Settings], list[Settings]]:
    """For training and for prediction, both from the steps that the config predicts with."""
    loader, *steps = (dict(step) for step in prediction_steps(given.cfg))
    if readings := _readings(given, parts_of(target)[:1]):
        loader = loader_step(readings[0]) if readings[0] else {'type': 'LoadImageFromFile'}
    steps = [step for step in steps if not kind_of(step).startswith('Load')]
    resizes = [step for step in steps if kind_of(step) in _GEOMETRY[:2]][:1]
    cropping: NewSettings = {'type': 'RandomScaledCrop', 'crop_size': crop, 'ratio_range': (0.7, 1.4)}
    cropping |= {'ragged': ragged} if ragged else {}
    if resizes and kind_of(resizes[0]) == 'Resize' and resizes[0].get('keep_ratio'):
        scale = resizes.pop()
        cropping |= {key: scale[key] for key in ('scale', 'scale_factor', 'interpolation') if scale.get(key)}
        cropping |= {'scale': (scale['scale'],) * 2} if isinstance(scale.get('scale'), int) else {}
    labels: Settings = {'type': 'LoadAnnotations'}
    ending: list[Settings] = [{'type': 'RandomFlip', 'prob': 0.5 * mirrors(given)}, {'type': 'PackSegInputs'}]
    pixels = [step for step in steps if kind_of(step) not in _GEOMETRY]
    return [loader, labels, *resizes, cropping, *pixels, *ending], [loader, *steps[:-1], labels, steps[-1]]


def labelled_folder(
    given: TrainedModel,
    images: Folder,
    labels: Folder,
    partial: bool,
    flags: LabelFlags | None = None,
    some: bool = False,
) -> NewSettings:
    """The ``FolderDataset`` arguments for new labels. Unless ``flags`` say otherwise, they are read as the config's."""
    set_name = 'labelled' if partial else 'scored' if some else 'val'
    flags = replace(flags or LabelFlags(), run=run_labels(given.cfg, given.metainfo), set_name=set_name)
    return options_in_run(Path(images), Path(labels), flags.read_by(prediction_steps(given.cfg)[0]))


def own_validation(given: TrainedModel, target: Settings) -> NewSettings | None:
    """A work dir of ours keeps its validation set, if it is adapted to the same target as before."""
    if not (given.cfg.get('val_dataloader') and given.cfg.get('target_dataloader')):
        return None
    before, val = (
        [member.settings for member in members(given.cfg[key]['dataset'])]
        for key in ('target_dataloader', 'val_dataloader')
    )
    if image_prefixes(before) != image_prefixes(parts_of(target)) or set(map(kind_of, val)) != {'FolderDataset'}:
        return None
    return joined([{key: part[key] for key in part if key not in _SET_BY_A_RUN} for part in val])

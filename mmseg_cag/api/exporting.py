"""Write a model as one file, or in the form that plain mmseg runs."""

import copy
import inspect
import math
from pathlib import Path

from mmengine.config import Config
from mmseg.models import CascadeEncoderDecoder, EncoderDecoder
from mmseg.registry import MODELS, TRANSFORMS

from ..config_files import config_text, custom_modules
from ..datasets.union import prediction_steps
from ..errors import CAGError
from ..methods.cag.segmentor import CAGSegmentor
from ..methods.ensemble import MEMBER_KEYS, inference_settings, member_settings
from ..networks.encoder import encoders_in, standalone_settings
from ..planning.given_model import check_adaptable
from ..planning.run_labels import run_labels
from ..records import NewSettings, Settings, kind_of
from ..storage.checkpoints import INPUT_KEYS, network_state, save_checkpoint
from ..storage.files import FORMAT, write_bytes
from ..storage.model_file import write_model_file
from ..storage.work_dir import is_phase
from .model_settings import portable_settings
from .predicting import Segmenter
from .trained import overridden_methods
from .training_images import training_images


def stock_model(settings: Settings) -> NewSettings:
    """A ``CAGSegmentor``'s config as that of the stock segmentor with the same weights."""
    network = {key: value for key, value in settings.items() if key in inspect.signature(EncoderDecoder).parameters}
    if member_settings(inference_settings(settings)):  # no stock segmentor has several networks
        return {**network, **{key: settings[key] for key in ('type', *MEMBER_KEYS) if key in settings}}
    if isinstance(settings['decode_head'], (list, tuple)):
        return {'type': CascadeEncoderDecoder.__name__, 'num_stages': len(settings['decode_head']), **network}
    return {'type': EncoderDecoder.__name__, **network}


def plain_config(cfg: Config, model: CAGSegmentor) -> NewSettings:
    """What mmseg needs in order to predict, and nothing of training."""
    given = cfg.to_dict()
    own_class = any('loss' not in name and 'train' not in name for name in overridden_methods(model))
    network = standalone_settings(given['model'] if own_class else stock_model(given['model']))
    if getattr(model, 'correction', None) is not None and not member_settings(network) and not own_class:
        network['type'] = CAGSegmentor.__name__  # no stock segmentor applies a correction
    network.pop('pretrained', None)
    network['backbone'].pop('init_cfg', None)
    for name in ('mean', 'std'):
        if network.get('data_preprocessor', {}).get(name) is not None:
            network['data_preprocessor'][name] = getattr(model.data_preprocessor, name).flatten().tolist()
    if 'data_preprocessor' in network and isinstance(model, CAGSegmentor):
        # Stock mmseg pads to the stride, and cuts the output back, only when it is told to here.
        padding = network['data_preprocessor'].get('test_cfg') or {}
        stride = math.lcm(model.stride(cfg.model.backbone.get('in_channels', 3)), padding.get('size_divisor') or 1)
        network['data_preprocessor']['test_cfg'] = padding if padding.get('size') else {'size_divisor': stride}
    pipeline = prediction_steps(given)
    folders = {'img_path': 'images', 'seg_map_path': 'labels'}
    dataset = {'type': 'BaseSegDataset', 'metainfo': model.dataset_meta, 'data_prefix': folders, 'pipeline': pipeline}
    settings = {
        'default_scope': 'mmseg',
        'model': network,
        'test_pipeline': pipeline,
        'test_dataloader': {
            'batch_size': 1,
            'sampler': {'type': 'DefaultSampler', 'shuffle': False},
            'dataset': dataset,
        },
        'test_evaluator': {'type': 'IoUMetric'},
        'test_cfg': {'type': 'TestLoop'},
        'visualizer': {'type': 'SegLocalVisualizer', 'name': 'visualizer'},
    }
    parts = [module for name in ('backbone', 'neck', 'decode_head', 'auxiliary_head') if hasattr(model, name)
             for module in getattr(model, name).modules()]  # fmt: skip
    kinds = [*map(type, parts), *(TRANSFORMS.get(kind_of(step)) for step in pipeline)]
    kinds += getattr(MODELS.get(kind_of(network)), '__mro__', ())
    uses_ours = any(getattr(kind, '__module__', '').startswith('mmseg_cag') for kind in kinds)
    imports = [name for name in custom_modules(given) if uses_ours or name != 'mmseg_cag']
    return {**settings, 'custom_imports': {'imports': imports}} if imports else settings


def save_plain_checkpoint(model: CAGSegmentor, path: Path) -> None:
    state = {key: value for key, value in model.state_dict().items() if key not in INPUT_KEYS}
    save_checkpoint(path, state, {'dataset_meta': model.dataset_meta})


def with_adapters_folded(model: CAGSegmentor) -> CAGSegmentor:
    if not all(encoder.frozen for encoder in encoders_in(model).values()):
        model = copy.deepcopy(model)
        for encoder in encoders_in(model).values():
            encoder.merge_adapters()
    return model


def export_model_file(segmenter: Segmenter, out: Path) -> list[str]:
    """Write a ``.cag`` file. Returns the modules whose classes it needs, beside mmseg's and ours."""
    if out.exists():
        raise CAGError(f'{out} already exists. Give another --out, or remove it.')
    trained, model = segmenter.trained, segmenter.model
    check_adaptable(trained, f'the config of {trained.checkpoint}')
    description = {
        **trained.metainfo,
        'phase': trained.phase if is_phase(trained.phase) else 'trained',  # any other is the name of a folder
        'settings': portable_settings(trained),
        'ignored': list(run_labels(trained.cfg, trained.metainfo).ignored),
        'trained_on': sorted(training_images(trained)),
        'calibration': vars(segmenter.reviewer.calibration),
    }
    write_model_file(out, description, network_state(model.state_dict()))
    kinds = [*map(type, model.modules()), *(TRANSFORMS.get(kind_of(step)) for step in prediction_steps(trained.cfg))]
    used = {getattr(kind, '__module__', '').partition('.')[0] for kind in kinds} - {'mmseg_cag', 'mmseg'}
    return [name for name in custom_modules(trained.cfg) if name.partition('.')[0] in used]


def export(segmenter: Segmenter, out: Path) -> list[str]:
    """Write ``config.py`` and ``model.pth``. Returns the packages that they need beside mmseg."""
    if (out / 'config.py').exists() or (out / 'model.pth').exists():
        raise CAGError(f'{out} already holds a config.py or model.pth. Give another --out, or remove them.')
    settings = plain_config(segmenter.cfg, segmenter.model)
    save_plain_checkpoint(with_adapters_folded(segmenter.model), out / 'model.pth')
    write_bytes(out / 'config.py', f'# mmseg-cag format {FORMAT}\n{config_text(settings)}'.encode())
    return custom_modules(settings)

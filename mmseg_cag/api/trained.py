"""Open a trained model."""

from pathlib import Path

from mmengine.config import Config
from mmengine.model import revert_sync_batchnorm
from mmseg.registry import MODELS

from ..datasets.union import configured_classes
from ..errors import CAGError, DamagedFileError, config_key
from ..methods.cag.segmentor import CAGSegmentor
from ..methods.ensemble import first_network_state, inference_settings
from ..networks.encoder import cache_features, encoders_in
from ..progress import note as note
from ..storage.answers import corrected_result, read_answers
from ..storage.checkpoints import check_class_order, load_network, read_checkpoint, stored_classes
from ..storage.feature_store import FeatureStore
from ..storage.files import read_json
from ..storage.model_file import is_model_file
from ..storage.work_dir import CORRECTED, INITIAL, WorkDir
from .config_styles import as_cag_segmentor
from .configs import load_config as load_config
from .configs import parse_options as parse_options
from .model_settings import config_in


def finished_phases(files: WorkDir) -> list[str]:
    """In order, beginning with the weights that the run was given if it has kept them."""
    finished = [name for name in (INITIAL, *files.phases()) if files.model(name).exists()]
    if not finished:
        raise CAGError(f'{files.root} has no finished phase. Give the work dir of a run that has one.')
    return finished


def uncorrected_phase(work_dir: Path) -> str:
    """The phase that the run chose, or else its last finished one."""
    files = WorkDir(work_dir)
    finished = finished_phases(files)
    try:
        summary = read_json(files.summary) if files.summary.exists() else {}
    except DamagedFileError as error:
        raise CAGError(
            f'{error} It names the best phase. Train with --resume to rebuild it, or give --phase.'
        ) from None
    phase = summary.get('chosen') if 'evidence' in summary.get('verdict', {}) else None
    return phase if phase in finished else finished[-1]


def chosen_phase(work_dir: Path, phase: str | None = None) -> str:
    """``phase`` if it has finished. By default :func:`uncorrected_phase`, or its correction if there are answers."""
    files = WorkDir(work_dir)
    finished = finished_phases(files) + [CORRECTED] * files.model(CORRECTED).exists()
    if phase is not None and phase not in finished:
        raise CAGError(f'{work_dir} has no finished {phase}. Give --phase one of {", ".join(finished)}.')
    if phase is not None:
        return phase
    result = corrected_result(files, base := uncorrected_phase(work_dir))
    is_corrected = CORRECTED in finished and 'expected' in result
    try:
        stored = read_answers(files.answers)
        if any(answer.name for answer in stored.answers) and not (is_corrected and result['digest'] == stored.digest):
            note(f'warning: some answers are not in the model yet. Run `mmseg-cag answer {work_dir}` to apply them.')
    except CAGError as error:  # the model is whole without them
        note(f'warning: {error}')
    return CORRECTED if is_corrected else base


def trained_files(work_dir: Path, phase: str | None = None) -> tuple[Path, Path]:
    """A work dir's config, and the checkpoint of :func:`chosen_phase`."""
    files = WorkDir(work_dir)
    return files.config, files.model(chosen_phase(work_dir, phase))


def open_trained(source: Path, checkpoint: Path | None = None, phase: str | None = None) -> tuple[Config, Path]:
    """The config and the weights of a work dir, of a ``.cag`` file, or of a config file with its ``checkpoint``."""
    if phase and (checkpoint or not source.is_dir()):
        raise CAGError('--phase picks a checkpoint of a work dir. Give a work dir, and no checkpoint.')
    if source.is_dir():
        config, chosen = trained_files(source, phase)
        return load_config(config), checkpoint or chosen
    if is_model_file(source):
        if checkpoint is not None:
            raise CAGError(f'{source} holds its own weights. Give no checkpoint after it.')
        return config_in(source), source
    cfg = load_config(source)
    if checkpoint is None:
        raise CAGError(f'Give a checkpoint after {source}, or give a work dir in its place.')
    return cfg, checkpoint


def load_model(cfg: Config, checkpoint: Path, whole: bool = False) -> CAGSegmentor:
    """In eval mode on the CPU, with the checkpoint's classes and palette in ``dataset_meta``.

    Members of an ensemble that only made pseudo-labels are left out, unless the model is wanted ``whole``.
    """
    settings = cfg.model if whole else inference_settings(cfg.model)
    with config_key('model'):
        model = revert_sync_batchnorm(MODELS.build(as_cag_segmentor(settings)))
    stored = read_checkpoint(checkpoint)
    if settings is not cfg.model:
        stored['state_dict'] = first_network_state(stored['state_dict'], cfg.model)
    check_class_order(stored, configured_classes(cfg), checkpoint)
    load_network(model, stored, checkpoint)
    model.dataset_meta = stored_classes(stored)
    for encoder in encoders_in(model).values():
        encoder.allow_rounding()
    if (features := WorkDir(checkpoint.parent.parent).features).is_dir():
        cache_features(model, 0, FeatureStore(features, 0))  # an image that training has encoded is not encoded again
    return model.eval()

"""``answer --train``: a further stage, on labels from the corrected model and on the answered points."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from mmengine.config import Config
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor

from ..datasets.union import prediction_steps
from ..engine.labelling.anchor_hook import AnchorHook
from ..engine.labelling.passes import label_pass
from ..engine.schedule import Phase, build_schedule
from ..equations import IGNORE, assign_labels, class_quantiles
from ..models.correction import correction_in
from ..models.labeller import Labeller
from ..records import Item, NewSettings
from ..storage.checkpoints import read_checkpoint
from ..storage.files import digest, read_json
from ..storage.work_dir import WorkDir

STAGE = 'stage1'
Points = Mapping[str, Sequence[Sequence[int]]]  # by an image's path: the row, column and class of each answer
_KEPT_SHARE = 0.9  # of each class's pixels in an image, from the surest
_MOST_ITERS = 2000
_KEPT_SETTINGS = ('lr_mults', 'partner_lr', 'sampler', 'class_weights', 'freeze_bn', 'separate_domains')
_KEPT_HOOKS = ('views', 'assessment', 'logger', 'checkpoint', 'cudnn')
# The answers overrule the source. A source-free run's source is only the uncorrected model's labels.
_SOURCE_WEIGHT, _STAND_IN_WEIGHT = 0.3, 0.01


@dataclass
class _CorrectedLabeller(Labeller):
    points: Points = field(default_factory=dict)

    def label_item(self, item: Item, thresholds: Tensor) -> Tensor:
        size, sample = item['inputs'].shape[1:], item['data_samples']
        labels = torch.full((2, *size), IGNORE, dtype=torch.uint8)
        for box, logits in self.predicted_pieces(item, size):
            sureness, classes = logits.softmax(0).max(0)
            least = class_quantiles(sureness.flatten(), classes.flatten(), len(logits), _KEPT_SHARE)
            labels[(1, *box)] = (
                assign_labels(sureness, classes, torch.fmin(least, thresholds[1].to(least))).byte().cpu()
            )
        for row, column, label in self.points.get(os.path.abspath(sample.img_path), ()):
            top, left = (
                int((value + 0.5) * side / whole_side)
                for value, side, whole_side in zip((row, column), size, sample.ori_shape, strict=False)
            )
            labels[1, max(top - 1, 0) : top + 2, max(left - 1, 0) : left + 2] = label
        return labels


@HOOKS.register_module()
class AnswerLabelsHook(AnchorHook):
    """Opens a stage with the corrected model's labels, into which the answered points are drawn.

    Args:
        correction: A checkpoint that holds the correction of the model that the stage begins with.
    """

    def __init__(self, correction: str, points: Points, target_images: int | None = None) -> None:
        super().__init__(prob_threshold=0.9, use_anchors=False, target_images=target_images)
        self.correction, self.points = Path(correction), points

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        loop = runner.train_loop
        model, domains, folder = loop.model.eval(), loop.domains, loop.files.pseudo_labels(phase.name)
        correction = correction_in(read_checkpoint(self.correction)['state_dict'], '', model.num_classes)
        assert correction is not None
        model.correction = correction.to(model.anchors.device)  # until the phase begins
        chosen, origin = self._to_label(loop, phase), digest(self.points)
        paths = [domains.target.label_path(folder, index) for index in range(len(domains.target))]
        thresholds = model.anchors.new_full((2, model.num_classes), self.prob_threshold)
        labeller = _CorrectedLabeller(model, points=self.points)
        with torch.no_grad():
            label_pass(labeller, domains.whole_target, paths, thresholds, origin, chosen, **domains.loader_options)
        domains.target.use_labels(folder, origin, chosen)


def _stage(cfg: Config, files: WorkDir, base: str) -> NewSettings:
    """Like the run's last stage. A run without one gets a fifth of its last phase, at a quarter of the rate."""
    last = build_schedule({key: value for key, value in cfg.train_cfg.items() if key not in ('type', 'val_interval')})[
        -1
    ]
    done = next((files.result(name) for name in (last.name, base) if files.result(name).exists()), None)
    iters = last.iters or (read_json(done)['iters'] if done else 0) or _MOST_ITERS
    stage = {key: value for key, value in last.settings.items() if key in _KEPT_SETTINGS}
    rate = last.lr or cfg.optim_wrapper.optimizer.get('lr')
    if not last.stage:
        iters, rate, stage = -(-iters // 5), rate and rate / 4, {}
    weight = _STAND_IN_WEIGHT if files.model_labelled.is_dir() else _SOURCE_WEIGHT
    losses = {'source_ce': weight, 'source_dice': weight, 'target_ce_prob': 1.0, 'target_dice': 1.0}
    augment = last.settings.get('augment', {}) if last.objective.teacher is None else {}
    iters = min(iters, _MOST_ITERS)
    return {**stage, 'iters': iters, 'lr': rate, 'ramp': iters // 20, 'losses': losses, 'augment': augment}


def training_config(cfg: Config, files: WorkDir, start: Path, folder: Path, correction: Path, points: Points) -> Config:
    """The run's ``cfg``, cut down to one stage from the checkpoint ``start``, in the work dir ``folder``."""
    settings = cfg.to_dict()
    hooks = {name: hook for name, hook in settings['default_hooks'].items() if name in _KEPT_HOOKS and hook}
    if 'views' in hooks:
        hooks['views']['folder'] = hooks['views'].get('folder') or str(files.features)
    images = (settings['default_hooks'].get('anchors') or {}).get('target_images')
    hooks['anchors'] = {
        'type': AnswerLabelsHook.__name__, 'correction': str(correction), 'points': points, 'target_images': images
    }  # fmt: skip
    settings |= {
        'train_cfg': {'type': 'CAGTrainLoop', 'stage': _stage(cfg, files, start.parent.name), 'num_stages': 1},
        'default_hooks': hooks,
        'load_from': str(start),
        'work_dir': str(folder),
        'test_pipeline': prediction_steps(settings),
        'launcher': 'none',
        'resume': False,
        'log_style': 'line',
    }
    settings |= dict.fromkeys(('custom_hooks', 'method', 'val_dataloader', 'test_dataloader'))
    return Config(settings, format_python_code=False)

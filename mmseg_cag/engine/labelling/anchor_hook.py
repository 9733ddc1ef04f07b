"""Opens each stage: anchor construction, active-sample identification and pseudo-label assignment."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

import numpy as np
import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS, MODELS
from torch import Tensor
from torch.utils.data import Dataset, Subset

from ... import equations
from ...datasets.union import SegDataset
from ...errors import CAGError, DamagedFileError, config_key
from ...models.labeller import Labeller
from ...models.protocols import Agreement, Guard, Recentring, Smoothing, Thresholds, Views
from ...parts.opinion import SecondOpinion
from ...storage.checkpoints import weights_digest
from ...storage.files import digest, plain, read_arrays, write_arrays
from ..optim import amp_dtype
from ..recovery.ranks import log, on_main, warn
from ..schedule import Phase
from . import briefing, passes, survey

if TYPE_CHECKING:
    from ..running.loop import CAGTrainLoop

_KEY = 'default_hooks.anchors'
MODE_IMAGES = 200


class LabelParts(TypedDict, total=False):
    recentring: Recentring
    views: Views
    opinion: SecondOpinion
    smoothing: Smoothing
    consensus: Agreement
    thresholds: Thresholds
    guard: Guard


@HOOKS.register_module()
class AnchorHook(Hook):
    """Builds a stage's anchors and pseudo-labels from the weights it begins with, or reuses intact ones.

    Args:
        margin: The paper's margin, a distance in feature space.
        relative_margin: The margin as a share of the anchors' spacing. If given, it replaces ``margin``.
        prob_threshold: The probability that a probability label needs.
        anchor_mean: ``pixels`` is the paper's mean. ``images`` is the release's mean of per-image means.
        min_pixels: For ``images``: the correctly predicted cells that a class needs in an image.
        source_images: Build anchors from this many images, chosen to cover every class, in place of all.
        survey_images: The target images that histograms and per-class thresholds are taken from.
        upsample: Compare classes on a grid this many times finer than the features'.
        modes: The anchors of a class that labelling compares with. One mean cannot stand for a mixed class.
        target_images: Label, and train on, only this many target images in a stage: others in each, unless
            there is an ``opinion``, whose view of them is costly and is kept.
        thresholds, smoothing, views, recentring, consensus, guard: Configs of the parts in ``parts.labelling``.
        opinion: The config of a ``SecondOpinion``.
    """

    priority = 'HIGH'

    def __init__(
        self,
        margin: float = 2.5,
        relative_margin: float | None = None,
        prob_threshold: float = 0.95,
        anchor_mean: str = 'pixels',
        min_pixels: int = 10,
        source_images: int | None = None,
        survey_images: int = 16,
        upsample: int = 1,
        thresholds: Mapping[str, Any] | None = None,
        smoothing: Mapping[str, Any] | None = None,
        views: Mapping[str, Any] | None = None,
        recentring: Mapping[str, Any] | None = None,
        consensus: Mapping[str, Any] | None = None,
        modes: int = 1,
        target_images: int | None = None,
        guard: Mapping[str, Any] | None = None,
        opinion: Mapping[str, Any] | None = None,
    ) -> None:
        chosen = ('margin', margin) if relative_margin is None else ('relative_margin', relative_margin)
        for name, value, least, most in (
            (*chosen, 0, np.inf),
            ('prob_threshold', prob_threshold, 0, 1),
            ('survey_images', survey_images, 1, np.inf),
            ('source_images', 1 if source_images is None else source_images, 1, np.inf),
            ('upsample', upsample, 1, 32),
            ('modes', modes, 1, 256),
            ('target_images', 1 if target_images is None else target_images, 1, np.inf),
        ):
            if not isinstance(value, (int, float)) or not least <= value <= most:
                raise CAGError(f'{_KEY}.{name} is {value!r}. Give a number from {least} to {most}.')
        if anchor_mean not in ('pixels', 'images'):
            raise CAGError(f"{_KEY}.anchor_mean is {anchor_mean!r}. Use 'pixels' or 'images'.")
        self.margin_key, self.margin = chosen
        self.prob_threshold, self.survey_images, self.upsample = prob_threshold, survey_images, upsample
        self.source_images, self.min_pixels = source_images, min_pixels if anchor_mean == 'images' else None
        self.modes, self.target_images = int(modes), target_images
        parts = dict(
            thresholds=thresholds, smoothing=smoothing, views=views, recentring=recentring, consensus=consensus
        )
        # Older work dirs do not record these.
        parts.update({name: part for name, part in (('guard', guard), ('opinion', opinion)) if part is not None})
        with config_key(_KEY):
            built = {name: MODELS.build(dict(part)) for name, part in parts.items() if part is not None}
        self.parts = cast(LabelParts, built)
        self._label_settings = {
            self.margin_key: self.margin,
            'prob_threshold': prob_threshold,
            'survey_images': survey_images,
            'upsample': upsample,
            **parts,
        }

    def check_plan(self, runner: Runner) -> None:
        """Find now what would stop the first stage."""
        loop = runner.train_loop
        if 'opinion' not in self.parts or not any(phase.objective.stores_labels for phase in loop.phases):
            return
        bands = len(loop.domains.whole_target[0]['inputs'])
        try:
            if bands != 3:
                raise CAGError('It takes colour or grey images, and no other bands.')
            with config_key(f'{_KEY}.opinion.encoder'):
                _ = self.parts['opinion'].encoder
        except CAGError as error:
            raise CAGError(f'{_KEY}.opinion cannot be used. {error} Set it to None to go without.') from error

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        if not phase.needs_anchors:
            return
        loop = runner.train_loop
        loop.model.eval()
        dtype = amp_dtype(runner.cfg.optim_wrapper)
        parts = self.parts
        labeller = Labeller(
            loop.model, dtype, parts.get('views'), parts.get('smoothing'), self.upsample, parts.get('consensus')
        )
        origin = {
            'weights': weights_digest(loop.model),
            'source': loop.domains.source_origin,
            'source_images': self.source_images,
            'min_pixels': self.min_pixels,
            **({'modes': self.modes} if self.modes > 1 else {}),
        }
        self._set_anchors(loop, labeller, phase, plain(origin))
        spacing = float(equations.anchor_spacing(loop.model.anchors, loop.model.anchor_present))
        margin = self.margin * (spacing if self.margin_key == 'relative_margin' else 1)
        loop.model.label_thresholds = margin, self.prob_threshold
        log(f'{phase.name}: anchor spacing {spacing:.3f}, margin {margin:.3f}')
        if phase.objective.stores_labels:
            self._set_labels(
                loop, labeller, phase, plain({**origin, 'target': loop.domains.target_origin, **self._label_settings})
            )

    def _set_anchors(self, loop: 'CAGTrainLoop', labeller: Labeller, phase: Phase, origin: dict[str, Any]) -> None:
        domains, path = loop.domains, loop.files.anchors(phase.name)
        stored = on_main(lambda: _reusable(path, origin))
        if stored is None:
            indices: Sequence[int] = range(len(domains.source))
            if self.source_images is not None and self.source_images < len(indices):
                indices = passes.covering_sample(domains.training_pixels, self.source_images)
            elif domains.source_pool is not None:
                indices = domains.source_pool
            sums, counts = passes.anchor_pass(
                labeller, domains.whole_source, indices, self.min_pixels, **domains.loader_options
            )
            anchors, present = equations.mean_anchors(sums, counts)
            stored = {
                'anchors': anchors.cpu().numpy(),
                'present': present.cpu().numpy(),
                'counts': counts.cpu().numpy(),
            }
            if self.modes > 1:
                loop.model.set_anchors(anchors, present)
                sample = passes.covering_sample(domains.training_pixels, min(len(indices), MODE_IMAGES))
                modes = passes.mode_pass(labeller, domains.whole_source, sample, self.modes, **domains.loader_options)
                stored['modes'] = modes.numpy()
            on_main(lambda: write_arrays(path, stored, origin=origin, classes=domains.classes))
        loop.model.set_anchors(torch.from_numpy(stored['anchors']), torch.from_numpy(stored['present']))
        labeller.centres = torch.from_numpy(stored.get('modes', stored['anchors'])).to(loop.model.anchors)
        if absent := [name for name, present in zip(domains.classes, stored['present'], strict=True) if not present]:
            warn(
                f'{phase.name}: no source pixel, so no anchor or label, for {", ".join(absent)}. If the source '
                'should have them, check its label_values, or raise pass_scales.source for small objects.'
            )

    def _set_labels(self, loop: 'CAGTrainLoop', labeller: Labeller, phase: Phase, origin: dict[str, Any]) -> None:
        domains, path, folder = loop.domains, loop.files.labelling(phase.name), loop.files.pseudo_labels(phase.name)
        stored = on_main(lambda: _reusable(path, origin))
        chosen = self._to_label(loop, phase)
        if stored is None:
            stored = self._survey(loop, labeller, phase, chosen)
            # Saved ahead of the long pass, so that a resumed pass goes on under the very same thresholds.
            on_main(lambda: write_arrays(path, stored, origin=origin))
        paths = [domains.target.label_path(folder, index) for index in range(len(domains.target))]
        thresholds, labeller.centres = (
            torch.from_numpy(stored[key]).to(loop.model.anchors) for key in ('thresholds', 'centres')
        )
        labeller.guarded = torch.from_numpy(stored['guarded']).to(thresholds.device) if 'guarded' in stored else None
        if 'opinion' in self.parts:
            briefing.consult(labeller, self.parts['opinion'], stored)
        pairs = passes.label_pass(
            labeller, domains.whole_target, paths, thresholds, digest(origin), chosen, **domains.loader_options
        )
        on_main(lambda: write_arrays(path, {**stored, 'pairs': pairs}, origin=origin))
        domains.target.use_labels(folder, digest(origin), chosen)
        self._report_activity(phase, pairs, domains.classes, loop.model.anchor_present.tolist())

    def _to_label(self, loop: 'CAGTrainLoop', phase: Phase) -> list[int] | None:
        """The stage's turn of the target images, and any that have true labels or that a hook shows."""
        target = loop.domains.target
        if loop.domains.target_pool is not None:
            return loop.domains.target_pool
        if self.target_images is None or self.target_images >= len(target):
            return None
        turn = 0 if 'opinion' in self.parts else phase.stage
        chosen = {(index + turn) % len(target) for index in passes.evenly(len(target), int(self.target_images))}
        for hook in loop.runner.hooks:
            chosen.update(hook.shown_images(len(target)) if hasattr(hook, 'shown_images') else ())
        return sorted({*chosen, *target.known})

    def _survey(
        self, loop: 'CAGTrainLoop', labeller: Labeller, phase: Phase, chosen: list[int] | None
    ) -> dict[str, Any]:
        domains = loop.domains
        model, target = labeller.model, domains.whole_target
        source = domains.whole_source
        if domains.source_pool is not None:  # those of the anchor pass, whose features are kept
            shown = passes.covering_sample(domains.training_pixels, self.source_images or len(source))
            source = cast(SegDataset, Subset(cast(Dataset, source), shown))
        briefed: dict[str, np.ndarray] = {}
        if chosen is not None and ('opinion' in self.parts or domains.target_pool is not None):
            target = cast(SegDataset, Subset(cast(Dataset, target), chosen))
        if 'opinion' in self.parts:
            _ = domains.source_pixels  # which all ranks count together
            opinion, seed = self.parts['opinion'], loop.runner.seed
            briefed = on_main(lambda: briefing.brief(labeller, opinion, domains, target, self.survey_images, seed))
            briefing.consult(labeller, opinion, briefed)
        thresholds: Tensor = torch.tensor(model.label_thresholds).float()[:, None].repeat(1, model.num_classes)
        assert labeller.centres is not None
        if 'recentring' in self.parts or 'guard' in self.parts:
            rows, probabilities = survey.sample_outputs(labeller, target, self.survey_images, **domains.loader_options)
        if 'recentring' in self.parts:
            labeller.centres = self.parts['recentring'](rows.to(model.anchors), labeller.centres, model.anchor_present)
        scores, classes = survey.sample_scores(labeller, target, self.survey_images, **domains.loader_options)
        if 'thresholds' in self.parts:
            kinds = zip(scores, classes, thresholds, strict=True)
            thresholds = torch.stack(
                [self.parts['thresholds'](own, told, most, phase.stage) for own, told, most in kinds]
            )
        guarded = {}
        if 'guard' in self.parts:
            counts = (
                torch.from_numpy(domains.source_pixels.sum(0)),
                torch.bincount(classes[1], minlength=model.num_classes),
            )
            source, predicted = (own / own.sum() for own in counts)
            guarded['guarded'] = self.parts['guard'](source, predicted, probabilities).numpy()
        return {
            **guarded,
            **briefed,
            'thresholds': thresholds.numpy(),
            'centres': labeller.centres.cpu().numpy(),
            # Before any threshold: where both labels are active they agree almost always, however the run goes.
            'agreement': (classes[0] == classes[1]).double().mean().numpy(),
            **survey.margin_histograms(scores[0], classes[0], thresholds[0]),
            **on_main(lambda: survey.feature_view(labeller, source, target)),
        }

    def _report_activity(self, phase: Phase, pairs: np.ndarray, classes: list[str], present: list[bool]) -> None:
        for kind, counts, key in (
            ('anchor', pairs.sum(1), self.margin_key),
            ('probability', pairs.sum(0), 'prob_threshold'),
        ):
            log(f'{phase.name}: {1 - counts[-1] / counts.sum():.1%} of the target is active by {kind}')
            lost = [name for name, count, known in zip(classes, counts, present, strict=False) if known and not count]
            if not counts[:-1].any():
                warn(f'{phase.name} has no active pixel by {kind}, so those losses are 0. Lower {_KEY}.{key}.')
            elif lost:
                warn(
                    f'{phase.name}: {", ".join(lost)} vanished from the {kind} labels. If the target shows them, lower '
                    f"{_KEY}.{key} or set {_KEY}.thresholds=dict(type='ClassThresholds')."
                )


def _reusable(path: Path, origin: Mapping[str, Any]) -> dict[str, Any] | None:
    """The arrays in ``path``, if it is intact and was made by ``origin``."""
    if not path.exists():
        return None
    try:
        stored = read_arrays(path)
    except DamagedFileError as error:
        warn(f'{error} Rebuilding it.')
        return None
    if changed := [key for key in origin if stored['origin'].get(key) != origin[key]]:
        warn(f'{path} is stale: {", ".join(changed)} changed. Rebuilding it.')
        return None
    return {key: value for key, value in stored.items() if isinstance(value, np.ndarray)}

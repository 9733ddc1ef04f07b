"""The start of a stage in Algorithm 1: construct the anchors, find the active target pixels, and label them."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...engine.optim import amp_dtype
from ...engine.passes import SavedSum
from ...engine.recovery.ranks import log, on_main, warn
from ...engine.recovery.reuse import reusable
from ...engine.running.domains import Domains
from ...engine.running.loop import CAGTrainLoop
from ...engine.schedule import Phase
from ...errors import CAGError, require_number
from ...records import Stored
from ...storage.checkpoints import weights_digest
from ...storage.files import digest, write_arrays
from ...storage.origin import Origin, origin_of
from . import equations, passes
from .dataset import PseudoLabelDataset
from .extensions import KEY, Extensions
from .labeller import Labeller


@HOOKS.register_module()
class AnchorHook(Hook):
    """Builds a stage's anchors and pseudo-labels from the weights that it begins with. Both then stay fixed.

    Each is stored with its origin: the weights, data and settings that made it. A resumed run reuses what still holds.

    Args:
        margin: The margin of Eq. 6, a distance in feature space.
        relative_margin: The margin as a share of the anchors' spacing. If given, it replaces ``margin``.
        prob_threshold: The probability that a probability label needs.
        anchor_mean: ``pixels`` is Eq. 4. ``images`` is the mean of per-image means, as in the authors' code.
        min_pixels: For ``images``: the correctly predicted cells that a class needs in an image.
        extensions: The options that the paper does not have. :class:`Extensions` lists them.
    """

    priority = 'HIGH'
    opens_stages = True

    def __init__(
        self,
        *,
        margin: float = 2.5,
        relative_margin: float | None = None,
        prob_threshold: float = 0.95,
        anchor_mean: str = 'pixels',
        min_pixels: int = 10,
        **extensions: Any,
    ) -> None:
        self.margin_key = 'margin' if relative_margin is None else 'relative_margin'
        self.margin = margin if relative_margin is None else relative_margin
        require_number(f'{KEY}.{self.margin_key}', self.margin, 0)
        require_number(f'{KEY}.prob_threshold', prob_threshold, 0, 1)
        if anchor_mean not in ('pixels', 'images'):
            raise CAGError(f"{KEY}.anchor_mean is {anchor_mean!r}. Use 'pixels' or 'images'.")
        self.prob_threshold, self.min_pixels = prob_threshold, min_pixels if anchor_mean == 'images' else None
        self.extensions = Extensions(**extensions)

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        loop = runner.train_loop
        loop.domains.target.use_labels(None)
        if not phase.needs_anchors:
            return
        model = loop.model.eval()
        labeller = Labeller(model, amp_dtype(runner.cfg.optim_wrapper), upsample=self.extensions.upsample)
        origin = {
            'weights': weights_digest(model),
            'source': loop.domains.source_origin,
            'min_pixels': self.min_pixels,
            **self.extensions.anchor_settings,
        }
        margin = self.margin
        if self.extensions.use_anchors:
            self._construct_anchors(loop, labeller, phase, origin_of(**origin))
            spacing = float(equations.anchor_spacing(model.anchors, model.anchor_present))
            margin *= spacing if self.margin_key == 'relative_margin' else 1
            log(f'{phase.name}: anchor spacing {spacing:.3f}, margin {margin:.3f}')
        else:
            self.extensions.go_without_anchors(labeller, loop.domains)
        model.label_thresholds = margin, self.prob_threshold
        if phase.objective.stores_labels:  # unless a teacher labels each batch
            origin |= {self.margin_key: self.margin, 'prob_threshold': self.prob_threshold}
            origin |= {'target': loop.domains.target_origin, **self.extensions.label_settings}
            self._assign_labels(loop, labeller, phase, origin_of(**origin))

    def _construct_anchors(self, loop: CAGTrainLoop, labeller: Labeller, phase: Phase, origin: Origin) -> None:
        """Eq. 4, by one pass over the source."""
        model, domains, path = labeller.model, loop.domains, loop.files.anchors(phase.name)
        stored = on_main(lambda: reusable(path, origin))
        if stored is None:
            indices = self.extensions.source_indices(domains)
            cells = self.extensions.cell_sample(labeller, domains, len(indices))
            progress = SavedSum(loop.files.anchor_sums(phase.name), origin_of(**origin, images=digest(list(indices))))
            sums, counts = passes.anchor_pass(
                labeller, domains.whole_source, indices, self.min_pixels, cells, progress, **domains.loader_options
            )
            anchors, present = equations.mean_anchors(sums, counts)
            arrays = {'anchors': anchors.numpy(), 'present': present.numpy(), 'counts': counts.numpy()}
            stored = arrays = arrays | ({} if cells is None else {'modes': cells.modes(anchors).numpy()})
            on_main(lambda: write_arrays(path, arrays, origin=origin, classes=domains.classes))
            on_main(progress.remove)
        model.set_anchors(torch.from_numpy(stored['anchors']), torch.from_numpy(stored['present']))
        labeller.centres = torch.from_numpy(stored.get('modes', stored['anchors'])).to(model.anchors)
        self._report_absent_classes(phase, domains.classes, stored['present'])

    def _assign_labels(self, loop: CAGTrainLoop, labeller: Labeller, phase: Phase, origin: Origin) -> None:
        """Eq. 5 to 7, by one pass over the target. From here on the target set serves those labels."""
        domains, path, folder = loop.domains, loop.files.labelling(phase.name), loop.files.pseudo_labels(phase.name)
        target, indices = cast(PseudoLabelDataset, domains.target), self.extensions.target_indices(loop, phase)
        stored = on_main(lambda: reusable(path, origin))
        if stored is None:
            # A row for the margin and one for the probability, since a refiner may give each class its own.
            given = torch.tensor(labeller.model.label_thresholds).float()[:, None].repeat(1, len(domains.classes))
            stored = {'thresholds': given.numpy(), **self.extensions.fit(labeller, loop, phase, indices, given)}
            # Saved ahead of the long pass, so that a resumed pass goes on under the very same thresholds.
            _store(path, stored, origin)
        else:
            origin = stored.pop('origin')  # its label files are marked with the digest of this very record
            self.extensions.apply(labeller, stored)
        paths = [target.label_path(folder, index) for index in range(len(target))]
        thresholds = torch.from_numpy(stored['thresholds']).to(labeller.model.anchors)
        pairs = passes.label_pass(
            labeller, domains.whole_target, paths, thresholds, digest(origin), indices, **domains.loader_options
        )
        _store(path, {**stored, 'pairs': pairs}, origin)
        target.use_labels(folder, digest(origin), indices)
        self._report_activity(phase, pairs, domains.classes, labeller.model.anchor_present.tolist())

    def _report_absent_classes(self, phase: Phase, classes: list[str], present: np.ndarray) -> None:
        if absent := [name for name, known in zip(classes, present, strict=True) if not known]:
            lack = 'no source pixel' if self.min_pixels is None else 'no source pixel that is predicted correctly'
            warn(
                f'{phase.name}: {lack}, so no anchor or label, for {", ".join(absent)}. If the source '
                'should have them, check its label_values, or raise pass_scales.source for small objects.'
            )

    def _report_activity(self, phase: Phase, pairs: np.ndarray, classes: list[str], present: list[bool]) -> None:
        by_anchor = [('anchor', pairs.sum(1), self.margin_key)] if self.extensions.use_anchors else []
        for kind, counts, key in (*by_anchor, ('probability', pairs.sum(0), 'prob_threshold')):
            log(f'{phase.name}: {1 - counts[-1] / counts.sum():.1%} of the target is active by {kind}')
            lost = [name for name, count, known in zip(classes, counts, present, strict=False) if known and not count]
            if not counts[:-1].any():
                warn(f'{phase.name} has no active pixel by {kind}, so those losses are 0. Lower {KEY}.{key}.')
            elif lost:
                warn(
                    f'{phase.name}: {", ".join(lost)} vanished from the {kind} labels. If the target shows them, lower '
                    f"{KEY}.{key} or set {KEY}.thresholds=dict(type='ClassThresholds')."
                )

    def check_plan(self, runner: Runner) -> None:
        """Find now what would stop the first stage."""
        if any(phase.objective.needs.anchors for phase in runner.train_loop.phases):
            self.extensions.require_anchors('a loss or teacher')
        if self.extensions.use_anchors and any(phase.needs_anchors for phase in runner.train_loop.phases):
            runner.train_loop.model.require_features('anchors', 'Take a method without them, such as --method dacs')

    def pass_sizes(self, domains: Domains) -> dict[str, int]:
        """For a rehearsal: the images that each pass goes through."""
        return self.extensions.pass_sizes(domains)


def _store(path: Path, arrays: Stored, origin: Origin) -> None:
    on_main(lambda: write_arrays(path, arrays, origin=origin))

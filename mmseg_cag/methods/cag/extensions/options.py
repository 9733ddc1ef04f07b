"""The options of ``AnchorHook`` that the paper does not have, and what each does to a stage's two passes."""

from collections.abc import Sequence

import torch

from ....engine.passes import covering_sample, subset
from ....engine.running.domains import Domains
from ....engine.running.loop import CAGTrainLoop
from ....engine.schedule import Phase
from ....equations.selection import evenly
from ....errors import CAGError, require_number
from ....records import Settings, Stored
from ..labeller import Labeller
from .modes import CellSample
from .refiner import Arrays, build_refiners
from .survey import Survey

KEY = 'default_hooks.anchors'
_MODE_IMAGES = 200


class Extensions:
    """With the defaults, both passes take every image and label it as the paper does.

    Args:
        source_images: Build anchors from this many images, chosen to cover every class, in place of all.
        target_images: Label, and train on, only this many target images in a stage, and others in the next.
        survey_images: The target images that the refiners learn from, and that the report's histograms show.
        upsample: Compare classes on a grid this many times finer than the features'.
        modes: The anchors of a class that labelling compares with. One mean cannot stand for a mixed class.
        use_anchors: ``False`` stores probability labels alone, and spares the pass over the source.
        refiners: The config of each :class:`Refiner`, under any name. ``None`` removes an inherited one.
    """

    def __init__(
        self,
        source_images: int | None = None,
        target_images: int | None = None,
        survey_images: int = 16,
        upsample: int = 1,
        modes: int = 1,
        use_anchors: bool = True,
        **refiners: Settings | None,
    ) -> None:
        for name, count in (('source_images', source_images), ('target_images', target_images)):
            require_number(f'{KEY}.{name}', 1 if count is None else count, 1)
        require_number(f'{KEY}.survey_images', survey_images, 1)
        require_number(f'{KEY}.upsample', upsample, 1, 32)
        require_number(f'{KEY}.modes', modes, 1, 256)
        self.source_images, self.target_images, self.survey_images = source_images, target_images, survey_images
        self.upsample, self.modes, self.use_anchors = upsample, int(modes), use_anchors
        given = {name: settings for name, settings in refiners.items() if settings is not None}
        self.refiners = build_refiners(given, KEY)
        for name, refiner in self.refiners.items():
            if getattr(refiner, 'needs_anchors', False):
                self.require_anchors(f'{KEY}.{name}')
        # For the origins of the stored anchors and labels, in which None counts as unset.
        self.anchor_settings = {
            'source_images': source_images,
            'modes': self.modes if self.modes > 1 else None,
            'use_anchors': None if use_anchors else False,
        }
        self.label_settings = {'survey_images': survey_images, 'upsample': upsample, **given}

    def require_anchors(self, user: str) -> None:
        if not self.use_anchors:
            raise CAGError(f'{KEY}.use_anchors is False, but {user} needs anchors. Remove one of the two.')

    def source_indices(self, domains: Domains) -> Sequence[int]:
        if self.source_images is not None and self.source_images < len(domains.source):
            return covering_sample(domains.training_pixels, self.source_images)
        return domains.source_pool or range(len(domains.source))

    def cell_sample(self, labeller: Labeller, domains: Domains, images: int) -> CellSample | None:
        """For the anchor pass to fill, where a class has several anchors."""
        if self.modes == 1:
            return None
        return CellSample(labeller, covering_sample(domains.training_pixels, min(images, _MODE_IMAGES)), self.modes)

    def go_without_anchors(self, labeller: Labeller, domains: Domains) -> None:
        """With all anchors at one point no pixel has a margin, so there is no anchor label."""
        model = labeller.model
        model.set_anchors(torch.zeros_like(model.anchors), torch.from_numpy(domains.source_pixels.any(0)))
        labeller.centres = model.anchors

    def target_indices(self, loop: CAGTrainLoop, phase: Phase) -> list[int] | None:
        """The stage's turn of the target images, and any that have true labels or that a hook shows. None is all."""
        domains, count = loop.domains, len(loop.domains.target)
        wanted = None if self.target_images is None else domains.affordable(int(self.target_images))

        def choose() -> list[int] | None:
            if domains.target_pool is not None or wanted is None or wanted >= count:
                return domains.target_pool
            chosen = {(index + phase.stage) % count for index in evenly(count, wanted)}
            for hook in loop.runner.hooks:
                chosen.update(hook.shown_images(count) if hasattr(hook, 'shown_images') else ())
            return sorted({*chosen, *domains.target.known})

        settings = [wanted, domains.target_pool, domains.target_pool is not None]
        return domains.assign('target', f'{phase.name}_labelling', choose, settings)

    def fit(
        self, labeller: Labeller, loop: CAGTrainLoop, phase: Phase, indices: list[int] | None, thresholds: torch.Tensor
    ) -> Stored:
        """Fit and apply each refiner in turn. Returns what they have learnt, which may hold other ``thresholds``."""
        domains = loop.domains
        source = subset(domains.whole_source, self.source_indices(domains) if domains.source_pool else None)
        target = subset(domains.whole_target, None if domains.target_pool is None else indices)
        survey = Survey(
            labeller, domains, source, target, self.survey_images, phase.stage, loop.runner.seed, thresholds
        )
        assert labeller.centres is not None
        stored = {'centres': labeller.centres.cpu().numpy()}
        for refiner in self.refiners.values():
            stored.update(refiner.fit(survey))
            refiner.apply(labeller, stored)
        if not self.use_anchors:
            return stored
        return {**stored, **survey.for_the_report(torch.as_tensor(stored.get('thresholds', thresholds)))}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        for refiner in self.refiners.values():
            refiner.apply(labeller, stored)

    def pass_sizes(self, domains: Domains) -> dict[str, int]:
        source, target = domains.pool_sizes
        return {
            'Anchor pass': min(self.source_images or source, source),
            'Labelling pass': min(self.target_images or target, target),
            'Survey': min(self.survey_images, target),
        }

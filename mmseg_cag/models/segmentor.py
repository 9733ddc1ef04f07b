"""An ``EncoderDecoder`` that trains on source and target images together."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, cast

import torch
from mmengine.structures import PixelData
from mmseg.models import CascadeEncoderDecoder, EncoderDecoder
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..equations import pad_to
from ..equations.grid import full_precision
from ..equations.windows import Box, Windows
from ..errors import CAGError
from ..networks.detailed_encoder import CachedCells
from ..networks.encoder import pretrained_parts
from ..networks.folding import fold_batch_norms, tolerate_single_values
from ..networks.layout import allows_channels_last, trains_faster_channels_first
from ..networks.stride import measure_stride
from ..records import NewSettings, Settings
from ..storage.checkpoints import INPUT_KEYS, network_state
from .batch import DomainBatch, cached_cells, split_domains
from .correction import Correction, correction_in
from .decoding import check_heads, decode, dense_heads
from .losses import ClassWeighting
from .objective import Objective, build_term, term_weight
from .protocols import Augmentation, Teacher, Term
from .step import Anchors, HeadOutput, Step, View

# An image of more pixels than this is worked through in windows. A Cityscapes frame stays whole.
WHOLE_PIXELS = 3_200_000
LARGE_WINDOWS = Windows((1024, 1024), (128, 128))
# With more classes than this, the logits take most of the memory, so windows begin sooner and are smaller.
_MANY_CLASSES, _SMALL_WINDOWS = 50, Windows((640, 640), (96, 96))
MAIN = 'own'  # the name of a model's first network among its members, as stored files have it


@MODELS.register_module()
class CAGSegmentor(EncoderDecoder):
    """Until :meth:`begin_phase` is called, and in its state dict between phases, a plain ``EncoderDecoder``.

    With a list of heads it is a ``CascadeEncoderDecoder``.

    Args:
        distance_loss: The loss behind the ``*_dis`` terms.
        discriminator: The network behind the ``adversarial`` term.
        pretrained_loss: The loss behind the ``pretrained`` term.
        channels_last: Use the NHWC memory layout. Exact up to rounding. By default it is used unless it would slow
            training down, which it does for networks like ResNet in float32 on a CPU without AVX-512.
        fold_bn: Fold frozen BatchNorm into its convolution while training. Exact up to rounding.
        stride: Whole images are padded to a multiple of this, as training crops are. By default it is measured.
        num_stages: The number of heads in a cascade. It may be left out.
    """

    anchors: Tensor
    anchor_present: Tensor

    def __init__(
        self,
        backbone: Settings,
        decode_head: Settings | Sequence[Settings],
        distance_loss: Settings | None = None,
        discriminator: Settings | None = None,
        pretrained_loss: Settings | None = None,
        channels_last: bool | None = None,
        fold_bn: bool = True,
        stride: int | None = None,
        num_stages: int | None = None,
        **kwargs: Any,
    ) -> None:
        if stride is not None and (not isinstance(stride, int) or stride < 1):
            raise CAGError(f'model.stride is {stride!r}. Give a whole number of 1 or more, or leave it out.')
        super().__init__(backbone=backbone, decode_head=decode_head, **kwargs)
        if num_stages not in (None, self.num_stages):
            raise CAGError(f'model.num_stages is {num_stages}, but there are {self.num_stages} heads. Make them equal.')
        check_heads(self.decode_head)
        self.num_classes: int = max(self.num_classes, 2)  # mmseg lets a binary head call itself one class
        self.distance_loss = MODELS.build({'type': 'AnchorDistanceLoss', **(distance_loss or {})})
        self.discriminator_cfg = {'type': 'DomainDiscriminator', **(discriminator or {})}
        self.pretrained_loss = MODELS.build({'type': 'PretrainedFeatureLoss', **(pretrained_loss or {})})
        self.channels_last = channels_last in (None, True) and allows_channels_last(self)
        self._chooses_layout = channels_last is None and self.channels_last
        self.mixed_precision = False  # set by the trainer, for the choice of layout and kernels
        self.fold_bn, self._stride = fold_bn, stride
        self.label_thresholds = (2.5, 0.95)  # the stage's margin and probability, for a teacher that has none
        self.class_names: Sequence[str] = ()  # set by the training loop, for terms that take classes by name
        self.objective: Objective | None = None
        self.correction: Correction | None = None  # fitted to answers; a checkpoint brings it
        self.phase_modules = nn.ModuleDict()
        self.terms: dict[str, Term] = {}
        self.augmentations: list[Augmentation] = []
        self._class_weights: Tensor | None = None
        self._frozen_parameters: list[nn.Parameter] = []
        self.register_buffer('anchors', torch.zeros(self.num_classes, self.feature_channels), False)
        self.register_buffer('anchor_present', torch.zeros(self.num_classes, dtype=torch.bool), False)

    def _init_decode_head(self, decode_head: Any) -> None:
        self.num_stages = len(decode_head) if isinstance(decode_head, Sequence) else 1
        if isinstance(decode_head, Sequence):
            if self.num_stages < 2:
                raise CAGError('model.decode_head is a list, but a cascade needs two heads. Give one head as a dict.')
            CascadeEncoderDecoder._init_decode_head(self, list(decode_head))
        else:
            super()._init_decode_head(decode_head)

    @property
    def stock_class(self) -> type[EncoderDecoder]:
        return CascadeEncoderDecoder if self.num_stages > 1 else EncoderDecoder

    @property
    def heads(self) -> list[BaseDecodeHead]:
        return dense_heads(self.decode_head)

    @property
    def feature_channels(self) -> int:
        return self.heads[-1].conv_seg.in_channels

    def match_checkpoint(self, state: Mapping[str, Tensor], prefix: str = '') -> None:
        """A checkpoint of an earlier ``gta2cs_dacs.py`` has a head with a feature layer, and gets one back.

        A checkpoint from ``mmseg-cag answer`` brings its correction.
        """
        correction = correction_in(state, prefix, self.num_classes)
        self.correction = None if correction is None else correction.to(self.anchors.device)

    @property
    def members(self) -> dict[str, 'CAGSegmentor']:
        """Each network that has a classifier, by name. A single network is its only member."""
        return {MAIN: self}

    @property
    def member_weights(self) -> Tensor:
        """The weight of each of :attr:`members` in a prediction."""
        return self.anchors.new_ones(1)

    @property
    def predicting_members(self) -> list[str]:
        """The members that predict. Any others only help to make pseudo-labels."""
        return list(self.members)

    def member_input(self, name: str, images: Tensor) -> Tensor:
        """Normalised ``images``, as the member ``name`` takes them."""
        return images

    def outputs_of(self, members: Sequence[str], inputs: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`features_and_logits` of some of :attr:`members`."""
        return CAGSegmentor.features_and_logits(self, inputs)

    def predicting_keys(self) -> list[str]:
        """The entries of the state dict that its predictions depend on."""
        return list(network_state(self.state_dict()))

    @property
    def teacher(self) -> Teacher | None:
        return getattr(self.phase_modules, 'teacher', None)

    def _load_from_state_dict(self, state_dict: NewSettings, prefix: str, *args: Any, **kwargs: Any) -> None:
        self.match_checkpoint(state_dict, prefix)
        for key in INPUT_KEYS:
            if prefix + key in state_dict:
                # As persistent buffers they are loaded, and saved with whatever is trained from here.
                self.data_preprocessor.register_buffer(key.split('.')[1], self.get_buffer(key))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def begin_phase(self, objective: Objective) -> None:
        """Build what ``objective`` needs beside the network, and freeze what it does not train."""
        self.end_phase()
        self.correction = None  # it was fitted to the features that the phase will change
        self.use_fast_paths()
        float32_on_cpu = self.anchors.is_cpu and not self.mixed_precision
        if self._chooses_layout and float32_on_cpu:
            self.channels_last = not trains_faster_channels_first(self.backbone)
            if not self.channels_last:
                self.to(memory_format=torch.contiguous_format)
        network = None if objective.teacher is None else copy.deepcopy(self)
        self.terms = {name: build_term(name, settings) for name, settings in objective.losses.items()}
        for name, term in self.terms.items():
            if hasattr(term, 'begin'):
                term.begin(self)
            if isinstance(term, nn.Module):
                self.phase_modules[name] = term
        if objective.teacher is not None:
            teacher = MODELS.build(dict(objective.teacher))
            teacher.start_from(network)
            self.phase_modules['teacher'] = teacher
        self.phase_modules.to(self.anchors.device)
        self.augmentations = sorted(
            (MODELS.build(dict(part)) for part in objective.augment.values()), key=lambda part: part.order
        )
        self.objective = objective
        frozen = list(self._frozen_norms())
        if self.with_auxiliary_head and not objective.needs.source:  # it learns from the source alone
            frozen.append(self.auxiliary_head)
        weights = dict.fromkeys(weight for part in frozen for weight in part.parameters())
        self._frozen_parameters = [weight for weight in weights if weight.requires_grad]
        self.train()

    def end_phase(self) -> None:
        for weight in self._frozen_parameters:
            weight.requires_grad_(True)
        for head in self.heads:
            if isinstance(head.sampler, ClassWeighting):
                head.sampler = head.sampler.inner
        self.zero_grad()
        self.phase_modules.clear()
        if self._chooses_layout and not self.channels_last:
            self.channels_last = True  # passes without gradients are faster so
            self.use_fast_paths()
        self.objective, self._class_weights = None, None
        self.terms, self.augmentations, self._frozen_parameters = {}, [], []

    def after_update(self) -> None:
        """To be called after each optimiser step."""
        if self.teacher is not None:
            self.teacher.follow(self)

    def use_fast_paths(self) -> None:
        # On MPS, BatchNorm's backward pass is known to fail in this layout.
        self.channels_last = self.channels_last and self.anchors.device.type != 'mps'
        if self.channels_last:
            self.to(memory_format=torch.channels_last)
        tolerate_single_values(self)
        if self.fold_bn:
            fold_batch_norms(self)

    def remember_backbone(self) -> None:
        self.pretrained_loss.remember(self.backbone)

    def weigh_classes(self, weights: Tensor) -> None:
        """Weight the source's loss by class, until the phase ends."""
        self._class_weights = weights.float().to(self.anchors.device)
        for head in self.heads:
            head.sampler = ClassWeighting(self._class_weights, head.sampler)

    def set_anchors(self, anchors: Tensor, present: Tensor) -> None:
        self.anchors.copy_(anchors)
        self.anchor_present.copy_(present)

    @property
    def needs_source(self) -> bool:
        """Whether the current phase's batches must hold source images."""
        in_losses = self.objective is None or self.objective.needs.source
        return in_losses or any(getattr(part, 'needs_source', True) for part in self.augmentations)

    @property
    def needs_target(self) -> bool:
        """Whether the current phase's batches must hold target images."""
        in_losses = self.objective is not None and self.objective.trains_on_target
        return in_losses or any(part.needs_target for part in self.augmentations)

    def train(self, mode: bool = True) -> 'CAGSegmentor':
        super().train(mode)
        for norm in self._frozen_norms():
            norm.eval()
        for weight in self._frozen_parameters:
            weight.requires_grad_(False)
        return self

    def _frozen_norms(self) -> Iterator[nn.Module]:
        scope = 'none' if self.objective is None else self.objective.freeze_bn
        parts = {
            'all': self._network_parts(),
            'backbone': [self.backbone],
            'pretrained': list(pretrained_parts(self.backbone).values()) if scope == 'pretrained' else [],
            'none': [],
        }[scope]
        return (module for part in parts for module in part.modules() if isinstance(module, _BatchNorm))

    def _network_parts(self) -> list[nn.Module]:
        """Its modules, without the layers of loss terms, which are new and have no statistics to keep."""
        return [part for part in self.children() if part is not self.phase_modules]

    def stride(self, bands: int = 3) -> int:
        if self._stride is None:
            self._stride = measure_stride(self.backbone, bands)
        return self._stride

    @property
    def whole_pixels(self) -> int:
        """The most pixels that it takes in one piece."""
        return WHOLE_PIXELS * _MANY_CLASSES // max(self.num_classes, _MANY_CLASSES)

    @property
    def _slides(self) -> bool:
        return (self.test_cfg or {}).get('mode') == 'slide'

    def windows(self, size: Sequence[int]) -> Windows | None:
        """How to go through an image of ``size``; ``None`` takes it whole."""
        if self._slides:
            crop, steps = self.test_cfg['crop_size'], self.test_cfg['stride']
            return Windows(crop, [min(max(side - step, 0), side // 2) for side, step in zip(crop, steps, strict=True)])
        if size[0] * size[1] <= self.whole_pixels:
            return None
        return LARGE_WINDOWS if self.num_classes <= _MANY_CLASSES else _SMALL_WINDOWS

    def encode_decode(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        if self.correction is not None:
            return self.correction.as_head_output(self, inputs, enlarged=True)
        return self._fused_with_members(self.stock_class.encode_decode(self, inputs, batch_img_metas), inputs)

    def _forward(self, inputs: Tensor, data_samples: list[SegDataSample] | None = None) -> Tensor:
        if self.correction is not None:
            return self.correction.as_head_output(self, inputs, enlarged=False)
        return self._fused_with_members(self.stock_class._forward(self, inputs, data_samples), inputs)

    def _fused_with_members(self, logits: Tensor, inputs: Tensor) -> Tensor:
        """The first network's ``logits``, at any size, fused with those of any other members that predict."""
        return logits

    def inference(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        """Logits at the inputs' size. Off the stride's grid, the network's maps would slide against the pixels."""

        def on_grid(images: Tensor) -> Tensor:
            padded = pad_to(images, self.stride(images.shape[1]))
            metas = [{**meta, 'img_shape': padded.shape[-2:]} for meta in batch_img_metas]
            logits = EncoderDecoder.inference(self, self._laid_out(padded), metas)
            return logits[..., : images.shape[-2], : images.shape[-1]]

        def score(box: Box) -> Tensor:
            return on_grid(inputs[(..., *box)])

        size = inputs.shape[-2:]
        if self._slides or (windows := self.windows(size)) is None:  # mmseg slides by itself
            return on_grid(inputs)
        logits = torch.empty(len(inputs), self.out_channels, *size, device='cpu')  # a scene's may not fit a GPU
        for box, piece in windows.blend(score, size):
            logits[(..., *box)] = piece.cpu()
        return logits

    def slide_inference(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        """mmseg's own, which for a large scene sums the windows' logits on the CPU."""
        if inputs.shape[-2] * inputs.shape[-1] <= self.whole_pixels:
            return super().slide_inference(inputs, batch_img_metas)

        def encode_decode(window: Tensor, metas: list[NewSettings]) -> Tensor:
            return self.encode_decode(window.to(inputs.device), metas).cpu()

        on_cpu = SimpleNamespace(test_cfg=self.test_cfg, out_channels=self.out_channels, encode_decode=encode_decode)
        return EncoderDecoder.slide_inference(on_cpu, inputs.cpu(), batch_img_metas)

    def postprocess_result(
        self, seg_logits: Tensor, data_samples: list[SegDataSample] | None = None
    ) -> list[SegDataSample]:
        """A scene that was shrunk for the network gets its full-size logits on the CPU too."""
        if any(math.prod(sample.get('ori_shape', ())[:2]) > self.whole_pixels for sample in data_samples or ()):
            seg_logits = seg_logits.float().cpu()
        return super().postprocess_result(seg_logits, data_samples)

    def features_and_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """f_D, and the classifier's output on the same grid."""
        return decode(self.heads, self.extract_feat(self._laid_out(inputs)))[:2]

    def _laid_out(self, inputs: Tensor) -> Tensor:
        return inputs.contiguous(memory_format=torch.channels_last) if self.channels_last else inputs

    def views(self, batch: DomainBatch) -> tuple[View | None, View | None]:
        """Run the network on the batch. A domain without images has no view."""
        counts = [len(batch.source), len(batch.target)]
        cached = batch.cached or [None] * sum(counts)
        if all(counts) and self.objective is not None and self.objective.separate_domains:
            maps = [self._maps(batch.source, cached[: counts[0]]), self._maps(batch.target, cached[counts[0] :])]
        else:
            both = self._maps(torch.cat([batch.source, batch.target]), cached)
            maps = [dict(zip(both, part, strict=True)) for part in _split(list(both.values()), counts)]
        view = functools.partial(View, align_corners=self.heads[-1].align_corners)
        source = view(
            **maps[0], labels=batch.source_labels, anchor_labels=batch.source_labels, valid=batch.source_valid,
            weights=None,
        )  # fmt: skip
        target = view(
            **maps[1], labels=batch.target_labels[:, 1], anchor_labels=batch.target_labels[:, 0],
            valid=batch.target_valid, weights=batch.target_weights,
        )  # fmt: skip
        return source if counts[0] else None, target if counts[1] else None

    def _maps(self, images: Tensor, cached: Sequence[CachedCells | None]) -> NewSettings:
        """The fields of a :class:`View` that the network computes."""
        images = self._laid_out(images)
        encoded = self.backbone(images, cached[: len(images)]) if any(cached) else self.backbone(images)
        levels = self.neck(encoded) if self.with_neck else encoded
        dropped: list[Tensor] = []
        with self.heads[-1].conv_seg.register_forward_pre_hook(lambda _, inputs: dropped.append(inputs[0])):
            features, logits, outputs = decode(self.heads, levels)
        maps = dict(images=images, encoded=encoded, features=features, logits=logits, outputs=outputs, levels=levels)
        return {**maps, 'dropped': dropped[-1] if dropped else features}

    def loss(self, inputs: Tensor, data_samples: list[SegDataSample]) -> dict[str, Tensor]:
        """The phase's weighted terms. Target samples follow the source samples and have ``domain='target'``."""
        if self.objective is None:
            return super().loss(inputs, data_samples)
        needs, clean = self.objective.needs, split_domains(inputs, data_samples)
        if self.teacher is not None:
            clean.target_labels = self.teacher.label(clean)
            if needs.anchors:
                self.set_anchors(self.teacher.anchors, self.anchor_present)
        clean.cached_by_member = cached_cells(data_samples, inputs.shape[-2:])
        clean.cached = clean.cached_by_member.get(MAIN)
        return self.batch_losses(self.augmented(clean, self.augmentations), clean)

    def batch_losses(self, batch: DomainBatch, clean: DomainBatch) -> dict[str, Tensor]:
        """The weighted terms on an augmented and labelled ``batch``. ``clean`` is the batch before augmentation."""
        assert self.objective is not None
        needs = self.objective.needs
        # A part may have needed target images that no loss looks at.
        source, target = self.views(batch if needs.target else dataclasses.replace(batch, target=batch.target[:0]))
        anchors = Anchors(self.anchors[:, : self.feature_channels], self.anchor_present) if needs.anchors else None
        form = self.objective.target_on_cells, self.objective.pool_ranks
        step = Step(cast(View, source), target, anchors, clean, self._class_weights, *form)
        losses: dict[str, Tensor] = {}
        logged: dict[str, Tensor] = {}
        for name, term in self.terms.items():
            result = term(step)
            others = dict(result) if isinstance(result, Mapping) else {'loss': result}
            losses[f'loss_{name}'] = term_weight(self.objective.losses[name]) * others.pop('loss')
            # Two terms may name a value alike, as two discriminators do their losses. Neither may be lost.
            logged |= {f'{key}_{name}' if key in logged else key: value for key, value in others.items()}
        if self.with_auxiliary_head and needs.source and source is not None:
            logged.update(self._auxiliary_head_forward_train(source.levels, label_samples(source.labels)))
        return {**losses, **logged}

    def _decode_head_forward_train(self, inputs: Sequence[Tensor], data_samples: list[SegDataSample]) -> dict:
        return self.stock_class._decode_head_forward_train(self, inputs, data_samples)

    def input_scaling(self) -> tuple[Tensor | float, Tensor | float]:
        """The mean and deviation, on the scale of 0 to 255, that inputs are normalised by."""
        return getattr(self.data_preprocessor, 'mean', 0.0), getattr(self.data_preprocessor, 'std', 1.0)

    @torch.no_grad()
    def augmented(self, batch: DomainBatch, parts: Sequence[Augmentation]) -> DomainBatch:
        """A copy of ``batch`` after ``parts``, which get its images scaled to 0..1."""
        if not parts:
            return batch
        batch = copy.copy(batch)
        mean, std = self.input_scaling()
        with full_precision(batch.source):
            batch.source, batch.target = ((images * std + mean) / 255 for images in (batch.source, batch.target))
            for part in parts:
                part(batch)
            batch.source, batch.target = ((images * 255 - mean) / std for images in (batch.source, batch.target))
        return batch


def label_samples(labels: Tensor) -> list[SegDataSample]:
    """(N, H, W) labels, as mmseg's heads take them."""
    return [SegDataSample(gt_sem_seg=PixelData(data=label_map[None])) for label_map in labels]


def _split(output: HeadOutput, counts: list[int]) -> Sequence[Any]:
    """The source's and the target's part of a tensor, or of each in a nested sequence."""
    if isinstance(output, Tensor):
        # One split costs one copy in the backward pass; each slice would cost a full-size one.
        return output.split(counts) if all(counts) else (output, output)
    return list(zip(*(_split(part, counts) for part in output), strict=True))

"""The network by itself: an ``EncoderDecoder`` that gives its feature f_D, and takes images of any size."""

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from mmseg.models import CascadeEncoderDecoder, EncoderDecoder
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor

from ..equations.windows import Windows
from ..errors import CAGError
from ..inference import predicted_logits, predicted_pieces
from ..networks.folding import fold_batch_norms, tolerate_single_values
from ..networks.layout import allows_channels_last, trains_faster_channels_first
from ..networks.stride import measure_stride
from ..records import NewSettings, Settings, Stored
from ..storage.checkpoints import INPUT_KEYS, MatchesCheckpoint, network_state
from .decoding import check_heads, decode, dense_heads, has_classifier

# An image of more pixels than this is worked through in windows. A Cityscapes frame stays whole.
WHOLE_PIXELS = 3_200_000
LARGE_WINDOWS = Windows((1024, 1024), (128, 128))
# With more classes than this, the logits take most of the memory, so windows begin sooner and are smaller.
_MANY_CLASSES, _SMALL_WINDOWS = 50, Windows((640, 640), (96, 96))
MAIN = 'own'  # the name of a model's first network among its members, as stored files have it


class FeatureSegmentor(MatchesCheckpoint, EncoderDecoder):
    """It has the keys of an ``EncoderDecoder``, or with a list of heads those of a ``CascadeEncoderDecoder``.

    Args:
        channels_last: Use the NHWC memory layout. Exact up to rounding. By default it is used unless it would slow
            training down, which it does for networks like ResNet in float32 on a CPU without AVX-512.
        fold_bn: Fold frozen BatchNorm into its convolution while training. Exact up to rounding.
        stride: Whole images are padded to a multiple of this, as training crops are. By default it is measured.
        num_stages: The number of heads in a cascade. It may be left out.
        wrapper: The config of a head, such as ``HRDA``, that is built around this network and takes its head's place.
    """

    decode_head: Any
    num_stages: int

    def __init__(
        self,
        backbone: Settings,
        decode_head: Settings | Sequence[Settings],
        channels_last: bool | None = None,
        fold_bn: bool = True,
        stride: int | None = None,
        num_stages: int | None = None,
        wrapper: Settings | None = None,
        **kwargs: Any,
    ) -> None:
        if stride is not None and (not isinstance(stride, int) or stride < 1):
            raise CAGError(f'model.stride is {stride!r}. Give a whole number of 1 or more, or leave it out.')
        super().__init__(backbone=backbone, decode_head=decode_head, **kwargs)
        if num_stages not in (None, self.num_stages):
            raise CAGError(f'model.num_stages is {num_stages}, but there are {self.num_stages} heads. Make them equal.')
        check_heads(self.decode_head)
        if wrapper is not None:
            self.decode_head = MODELS.build(dict(wrapper), default_args={'model': self, 'decode_head': decode_head})
            self.num_stages = 1
        self.num_classes: int = max(self.num_classes, 2)  # mmseg lets a binary head call itself one class
        self.channels_last = channels_last in (None, True) and allows_channels_last(self)
        self._chooses_layout = channels_last is None and self.channels_last
        self.mixed_precision = False  # set by the trainer, for the choice of layout
        self.fold_bn, self._stride = fold_bn, stride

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
        head = self.heads[-1]
        return head.conv_seg.in_channels if has_classifier(head) else self.num_classes

    def require_features(self, user: str, cure: str) -> None:
        """Refuse ``user``, a part of a method that works on f_D, if a head has none."""
        for head in (member.heads[-1] for member in self.members.values()):
            if not has_classifier(head):
                raise CAGError(
                    f'{type(head).__name__} has no last convolution (conv_seg), whose input is the feature for {user}. '
                    f'{cure}, or use another head.'
                )

    @property
    def device(self) -> torch.device:
        return next(self.decode_head.parameters()).device

    def features_and_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """f_D, and the head's logits on the same grid."""
        return decode(self.heads, self.extract_feat(self._laid_out(inputs)))[:2]

    def input_scaling(self) -> tuple[Tensor | float, Tensor | float]:
        """The mean and deviation, on the scale of 0 to 255, that inputs are normalised by."""
        return getattr(self.data_preprocessor, 'mean', 0.0), getattr(self.data_preprocessor, 'std', 1.0)

    def _decode_head_forward_train(self, inputs: Sequence[Tensor], data_samples: list[SegDataSample]) -> dict:
        return self.stock_class._decode_head_forward_train(self, inputs, data_samples)

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        for key in INPUT_KEYS:
            if prefix + key in state:
                # As persistent buffers they are loaded, and saved with whatever is trained from here.
                self.data_preprocessor.register_buffer(key.split('.')[1], self.get_buffer(key))

    # A single network is an ensemble of one, so that nothing else has to tell the two apart.

    @property
    def members(self) -> Mapping[str, 'FeatureSegmentor']:
        """Each network that has a classifier, by name. A single network is its only member."""
        return {MAIN: self}

    @property
    def member_weights(self) -> Tensor:
        """The weight of each of :attr:`members` in a prediction."""
        return torch.ones(1, device=self.device)

    @property
    def predicting_members(self) -> list[str]:
        """The members that predict. Any others only help to make pseudo-labels."""
        return list(self.members)

    @property
    def trained_jointly(self) -> bool:
        """Whether the members have trained on labels that they made together, so that they no longer err apart."""
        return False

    def is_ensemble_key(self, key: str) -> bool:
        """Whether the first network's state dict, by itself, lacks this entry."""
        return False

    def member_input(self, name: str, images: Tensor) -> Tensor:
        """Normalised ``images``, as the member ``name`` takes them."""
        return images

    def outputs_of(self, members: Sequence[str], inputs: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`features_and_logits` of some of :attr:`members`."""
        return FeatureSegmentor.features_and_logits(self, inputs)

    def predicting_keys(self) -> list[str]:
        """The entries of the state dict that its predictions depend on."""
        return list(network_state(self.state_dict()))

    # The layout in memory

    def use_fast_paths(self) -> None:
        # On MPS, BatchNorm's backward pass is known to fail in this layout.
        self.channels_last = self.channels_last and self.device.type != 'mps'
        if self.channels_last:
            self.to(memory_format=torch.channels_last)
        tolerate_single_values(self)
        if self.fold_bn:
            fold_batch_norms(self)

    def choose_layout(self, training: bool) -> None:
        """Unless the config has chosen. Passes without gradients are always faster with the channels last."""
        if self._chooses_layout:
            float32_on_cpu = training and self.device.type == 'cpu' and not self.mixed_precision
            self.channels_last = not (float32_on_cpu and trains_faster_channels_first(self.backbone))
            if not self.channels_last:
                self.to(memory_format=torch.contiguous_format)
        self.use_fast_paths()

    def _laid_out(self, inputs: Tensor) -> Tensor:
        return inputs.contiguous(memory_format=torch.channels_last) if self.channels_last else inputs

    # Images of any size

    def stride(self, bands: int = 3) -> int:
        if self._stride is None:
            self._stride = measure_stride(self.backbone, bands)
        return self._stride

    @property
    def whole_pixels(self) -> int:
        """The most pixels that it takes in one piece."""
        return WHOLE_PIXELS * _MANY_CLASSES // max(self.num_classes, _MANY_CLASSES)

    @property
    def slides(self) -> bool:
        return (self.test_cfg or {}).get('mode') == 'slide'

    def windows(self, size: Sequence[int]) -> Windows | None:
        """How to go through an image of ``size``; ``None`` takes it whole."""
        if self.slides:
            crop, steps = self.test_cfg['crop_size'], self.test_cfg['stride']
            return Windows(crop, [min(max(side - step, 0), side // 2) for side, step in zip(crop, steps, strict=True)])
        if size[0] * size[1] <= self.whole_pixels:
            return None
        return LARGE_WINDOWS if self.num_classes <= _MANY_CLASSES else _SMALL_WINDOWS

    def encode_decode(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        inputs = self._laid_out(inputs)
        return self._fused_with_members(self.stock_class.encode_decode(self, inputs, batch_img_metas), inputs)

    def _forward(self, inputs: Tensor, data_samples: list[SegDataSample] | None = None) -> Tensor:
        return self._fused_with_members(self.stock_class._forward(self, inputs, data_samples), inputs)

    def _fused_with_members(self, logits: Tensor, inputs: Tensor) -> Tensor:
        """The first network's ``logits``, at any size, fused with those of any other members that predict."""
        return logits

    def inference(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        """Logits at the inputs' size."""
        size = inputs.shape[-2:]
        if self.slides or self.windows(size) is None:  # mmseg slides by itself
            return predicted_logits(self, inputs)
        logits = torch.empty(len(inputs), self.out_channels, *size, device='cpu')  # a scene's may not fit a GPU
        for box, piece in predicted_pieces(self, size, lambda box: inputs[(..., *box)]):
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

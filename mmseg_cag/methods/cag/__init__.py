"""CAG-UDA (Zhang, Zhang, Liu and Tao, NeurIPS 2019). Read its files in this order, beside Algorithm 1.

================  ====================================================================================================
``equations.py``  Eq. 4 to 8, as pure functions on tensors
``segmentor.py``  ``CAGSegmentor``: the network, with its anchors
``warmup.py``     the adversarial warm-up, which follows pretraining on the source
``hook.py``       ``AnchorHook`` opens each stage: it constructs the anchors, and assigns the pseudo-labels
``passes.py``     the pass over the source and the pass over the target that it takes for those
``labeller.py``   one image's way through Eq. 5, 6 and 7
``dataset.py``    ``PseudoLabelDataset`` serves the stored labels to training
``losses.py``     Eq. 8 to 11, the terms that a stage trains on
================  ====================================================================================================

The order of the phases, and the weights of Eq. 12, are data: see ``configs/_base_/schedules/authors.py``. Every phase
also has ``source_ce``, at a weight of 1. Two things are common to all methods, and so lie elsewhere: Algorithm 1's loop
is ``CAGTrainLoop.run`` in ``engine/running/loop.py``, and ``batch_losses`` in ``models/segmentor.py`` weighs the terms.

A *cell* is one position of the feature map. It is what the paper calls a pixel wherever it speaks of features.
``extensions/`` has the options that the paper does not have. ``gta2cs.py`` sets none of them.
"""

from .dataset import PseudoLabelDataset
from .hook import AnchorHook
from .losses import AnchorDistanceLoss
from .segmentor import CAGSegmentor
from .warmup import DomainDiscriminator

__all__ = ['AnchorDistanceLoss', 'AnchorHook', 'CAGSegmentor', 'DomainDiscriminator', 'PseudoLabelDataset']

"""Make mmseg's ``inference_model`` and ``MMSegInferencer`` predict at the scale that a run chose for its target.

They take the pipeline from the config, which holds only the first guess. The choice is in the checkpoint.
"""

import functools
from typing import Any

from mmengine.config import Config
from mmseg.apis import MMSegInferencer, inference
from torch import nn

from ..datasets.chosen_scales import META_KEY, at_chosen_scales
from ..records import Stored


def apply() -> None:
    load, prepare, load_into = (
        inference.load_checkpoint,
        inference._preprare_data,
        MMSegInferencer._load_weights_to_model,
    )

    @functools.wraps(load)
    def load_checkpoint(model: nn.Module, *args: Any, **kwargs: Any) -> Stored:
        """``init_model`` gives the model its config only after this."""
        checkpoint = load(model, *args, **kwargs)
        if META_KEY in checkpoint.get('meta', {}):
            vars(model)['checkpoint_meta'] = checkpoint['meta']
        return checkpoint

    @functools.wraps(prepare)
    def prepare_data(images: Any, model: Any) -> Any:
        if meta := vars(model).pop('checkpoint_meta', None):
            model.cfg = at_chosen_scales(model.cfg, meta)
        return prepare(images, model)

    @functools.wraps(load_into)
    def load_weights(self: MMSegInferencer, model: nn.Module, checkpoint: Stored | None, cfg: Config) -> None:
        load_into(self, model, checkpoint, cfg)
        meta = (checkpoint or {}).get('meta', {})
        if META_KEY in meta and (chosen := at_chosen_scales(cfg, meta)) is not cfg:
            cfg.test_dataloader.dataset.pipeline = chosen.test_pipeline

    inference.load_checkpoint, inference._preprare_data = load_checkpoint, prepare_data
    MMSegInferencer._load_weights_to_model = load_weights

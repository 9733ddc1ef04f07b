# adapt.py with a network whose checkpoints are small enough to commit, and an encoder that needs no weights.
_base_ = './adapt.py'

model = dict(
    backbone=dict(out_indices=(0, 1)),
    decode_head=dict(in_channels=[16, 24], in_index=[0, 1], widths=(4, 4), context_level=1),
)
train_cfg = dict(pretrain=dict(iters=30, ramp=2), stage=dict(iters=4), num_stages=1)
default_hooks = dict(
    anchors=dict(opinion=dict(encoder=dict(type='MeanColours'), cells=600, steps=60)),
    checkpoint=dict(interval=2, max_keep_ckpts=1),
    report=dict(pictures=1, probe_images=2),
    verdict=dict(images=1),
)
randomness = dict(seed=0)

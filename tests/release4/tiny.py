# adapt.py with networks whose checkpoints are small enough to commit, and samples smaller than the sets.
_base_ = './adapt.py'

model = dict(
    backbone=dict(out_indices=(0, 1)),
    decode_head=dict(in_channels=[16, 24], in_index=[0, 1], widths=(4, 4), context_level=1),
    partner=dict(
        backbone=dict(
            encoder=dict(
                size=dict(_delete_=True, width=64, depth=1, hidden=16, places=3), out_indices=(0,), checkpoint='dino.st'
            ),
            widths=(4, 4, 8),
        ),
        decode_head=dict(in_channels=[4, 4, 8], widths=(4, 4, 8)),
    ),
)
train_cfg = dict(pretrain=dict(iters=60, ramp=2, lr=0.02), stage=dict(iters=4), num_stages=1)
default_hooks = dict(
    anchors=dict(modes=2),
    assessment=dict(images=3),
    checkpoint=dict(interval=2, max_keep_ckpts=1),
    report=dict(pictures=1, probe_images=2),
    trust=dict(images=2),
    views=dict(source_views=5, target_images=4),
)
randomness = dict(seed=0)

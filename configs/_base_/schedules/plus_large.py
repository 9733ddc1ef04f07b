# The plus recipe at the rates and lengths of a large network on GPUs. Not yet trained at that size.
_base_ = './plus.py'

optim_wrapper = dict(optimizer=dict(lr=6e-4), paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.03))))
train_cfg = dict(
    pretrain=dict(iters=20_000, ramp=1000),
    warmup=dict(iters=2000, lr=6e-5),
    stage=dict(iters=10_000, lr=3e-4, ramp=200),
    stage2=dict(lr=1.5e-4),
    stage3=dict(lr=7.5e-5),
)
default_hooks = dict(anchors=dict(source_images=2000, survey_images=200, upsample=1))

# CARLA to CamVid by the paper's text, sized for two CPU cores.
_base_ = ['../_base_/models/efficientnet_lite0.py', '../_base_/datasets/carla2camvid.py', '../_base_/runtime.py']

optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=1e-2, weight_decay=0.01, fused=True),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.02))),
)
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(iters=500, freeze_bn='backbone'),
    warmup=dict(iters=50, lr=1e-3, losses=dict(adversarial=0.01)),
    stage=dict(iters=150, lr=2e-3, losses=dict(source_dis=0.3, target_dis=0.3, target_ce=0.7, target_ce_prob=0.7)),
    num_stages=3,
)
# 0.47 of the anchors' spacing is what the paper's margin of 2.5 comes to in the authors' own anchors.
default_hooks = dict(anchors=dict(relative_margin=0.47, source_images=100), checkpoint=dict(interval=100))

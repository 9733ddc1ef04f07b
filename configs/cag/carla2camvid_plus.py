# The paper's future work on real images, sized for two CPU cores: thresholds by class, mixing and style transfer.
_base_ = ['../_base_/models/efficientnet_lite0.py', '../_base_/datasets/carla2camvid.py', '../_base_/runtime.py']

optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=1e-2, weight_decay=0.01, fused=True),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.02))),  # keeps the pretrained features
)
_source = dict(source_jitter=dict(type='PhotometricJitter', domain='source'))
_styled = dict(_source, style=dict(type='HistogramMatch'))
_rare = dict(sampler=dict(type='RareClassSampler'), class_weights=dict(type='RareClassWeights'))
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(iters=500, freeze_bn='backbone', augment=_source, **_rare),
    warmup=dict(iters=50, lr=1e-3, losses=dict(adversarial=0.01), augment=_styled, **_rare),
    stage=dict(
        iters=150,
        lr=5e-3,
        # With more weight on the anchor labels, small classes spread from stage to stage.
        losses=dict(target_ce=0.15, target_ce_prob=1.0),
        augment=dict(_styled, mix=dict(type='ClassMix'), target_jitter=dict(type='PhotometricJitter')),
        **_rare,
    ),
    stage2=dict(lr=2.5e-3),
    stage3=dict(lr=1.25e-3),
    num_stages=3,
)
default_hooks = dict(
    anchors=dict(
        relative_margin=0.47,
        prob_threshold=0.9,
        source_images=100,
        survey_images=64,
        upsample=2,
        thresholds=dict(type='ClassThresholds', keep=0.5, growth=0),
        recentring=dict(type='AnchorRecentring'),
        consensus=dict(type='Consensus', mutual=True),
    ),
    checkpoint=dict(interval=100),
)

# The recipe behind `mmseg-cag init`: two networks learn the source apart, then the target from their joint labels.
_base_ = '../runtime.py'

optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=6e-3, weight_decay=0.01, fused=True),
    # Low rates keep the pretrained features: the first network's backbone, and any pretrained part of another member.
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.015)), pretrained_lr_mult=0.015),
)
_colour_changes = dict(
    restyle=dict(type='RandomNetworkStyle'),
    source_jitter=dict(type='PhotometricJitter', domain='source'),
    source_noise=dict(type='BlurAndNoise', domain='source'),
)
_rare = dict(sampler=dict(type='RareClassSampler'), class_weights=dict(type='RareClassWeights', power=0.25))
_learning = dict(_rare, freeze_bn='backbone', settle_bn=True, losses=dict(source_dice=1.0))
train_cfg = dict(
    type='CAGTrainLoop',
    # From a bias of 0, a class as scarce as cracks may never be predicted, even on the source.
    pretrain=dict(iters=500, ramp=30, augment=_colour_changes, class_priors=True, **_learning),
    # Only `mmseg-cag adapt` gives this a length: the model that it is given has never seen such changes.
    warmup=dict(
        iters=0,
        lr=3e-3,
        ramp=10,
        augment=dict(_colour_changes, style=dict(type='HistogramMatch')),
        **_learning,
    ),
    stage=dict(
        iters=90,
        lr=2e-3,
        lr_mults=dict(backbone=0.1),  # with the target in view, the features may move
        ramp=5,
        # The target's classes are not weighted: with weights, thin classes thicken from stage to stage.
        losses=dict(source_dice=1.0, target_ce_prob=1.0, target_dice=1.0),
        augment=dict(
            _colour_changes,
            target_jitter=dict(type='PhotometricJitter', domain='target'),
            target_noise=dict(type='BlurAndNoise', domain='target'),
        ),
        **_rare,
    ),
    stage2=dict(lr=1.5e-3),
    stage3=dict(lr=1e-3),
    stage4=dict(lr=1e-3),
    num_stages=3,
)
default_hooks = dict(
    views=dict(type='CachedFeaturesHook'),
    anchors=dict(
        modes=8,
        relative_margin=0.1,
        prob_threshold=0.9,
        source_images=20,
        survey_images=20,
        upsample=2,
        thresholds=dict(type='ClassThresholds', keep=0.9, growth=0),
        recentring=dict(type='AnchorRecentring'),
        consensus=dict(type='Consensus', mutual=True),
        # These two keep small classes from swelling in the stages.
        candidates=dict(type='PlausibleClasses'),
        guard=dict(type='ShareGuard', all_borders=True),
    ),
    checkpoint=dict(interval=250),
    report=dict(probe_images=12),
    trust=dict(type='EnsembleWeightHook'),
    assessment=dict(type='AssessmentHook'),
)

# mmseg-cag format 1
model = dict(
    type='PairedSegmentor',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[127.0, 127.0, 127.0],
        std=[128.0, 128.0, 128.0],
        bgr_to_rgb=True,
        size_divisor=32,
    ),
    backbone=dict(type='EfficientNetLite0', out_indices=(0, 1), frozen_depthwise=True),
    decode_head=dict(
        type='DetailHead',
        in_channels=[16, 24],
        in_index=[0, 1],
        widths=(4, 4),
        num_classes=3,
        norm_cfg=dict(type='BN'),
        loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
        context_level=1,
    ),
    distance_loss=dict(type='AnchorDistanceLoss', normalize='channels'),
    discriminator=dict(type='DomainDiscriminator', source='softmax'),
    test_cfg=dict(mode='whole'),
    partner=dict(
        backbone=dict(
            type='DetailedDINOv2',
            encoder=dict(
                size=dict(width=64, depth=1, hidden=16, places=3),
                out_indices=(0,),
                kernels='auto',
                zoom=2.0,
                checkpoint='dino.st',
            ),
            widths=(4, 4, 8),
        ),
        decode_head=dict(
            type='DetailHead',
            in_channels=[4, 4, 8],
            in_index=[0, 1, 2],
            widths=(4, 4, 8),
            norm_cfg=dict(type='BN'),
            loss_decode=dict(type='CrossEntropyLoss', avg_non_ignore=True),
        ),
    ),
    predicts='both',
)
train_dataloader = dict(
    batch_size=4,
    sampler=dict(type='InfiniteSampler', shuffle=True),
    num_workers=0,
    dataset=dict(
        type='FolderDataset',
        metainfo=dict(
            classes=['background', 'disc', 'bar'],
            palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]],
        ),
        cache=True,
        data_prefix=dict(
            img_path='FIXTURE/source',
            seg_map_path='FIXTURE/labels',
        ),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadAnnotations'),
            dict(
                type='RandomScaledCrop',
                crop_size=(64, 64),
                turn=True,
                ratio_range=(0.7, 1.4),
                scale_factor=2.0,
            ),
            dict(type='RandomFlip', prob=0.5),
            dict(type='PackSegInputs'),
        ],
    ),
)
target_dataloader = dict(
    batch_size=4,
    dataset=dict(
        type='PseudoLabelDataset',
        dataset=dict(
            type='FolderDataset',
            metainfo=dict(
                classes=['background', 'disc', 'bar'],
                palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]],
            ),
            cache=True,
            data_prefix=dict(img_path='FIXTURE/target'),
            pipeline=[
                dict(type='LoadImageFromFile'),
                dict(type='LoadAnnotations'),
                dict(
                    type='RandomScaledCrop',
                    crop_size=(64, 64),
                    turn=True,
                    ratio_range=(0.7, 1.4),
                    scale_factor=2.0,
                ),
                dict(type='RandomFlip', prob=0.5),
                dict(type='PackSegInputs'),
            ],
        ),
    ),
)
val_dataloader = None
test_dataloader = dict(
    batch_size=1,
    num_workers=0,
    sampler=dict(type='DefaultSampler', shuffle=False),
    dataset=dict(
        type='FolderDataset',
        metainfo=dict(
            classes=['background', 'disc', 'bar'],
            palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]],
        ),
        cache=True,
        data_prefix=dict(img_path='FIXTURE/target'),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='Resize', keep_ratio=True, scale_factor=2.0),
            dict(type='LoadAnnotations'),
            dict(type='PackSegInputs'),
        ],
    ),
)
val_evaluator = None
test_evaluator = dict(type='ClassIoUMetric')
default_scope = 'mmseg'
custom_imports = dict(imports=['mmseg_cag'])
runner_type = 'CAGRunner'
env_cfg = dict(
    cudnn_benchmark=True,
    mp_cfg=dict(mp_start_method='fork', opencv_num_threads=0),
    dist_cfg=dict(backend='nccl', timeout=3600),
)
default_hooks = dict(
    anchors=dict(
        type='AnchorHook',
        margin=2.5,
        prob_threshold=0.9,
        modes=2,
        relative_margin=0.1,
        source_images=20,
        survey_images=20,
        upsample=2,
        thresholds=dict(type='ClassThresholds', keep=0.9, growth=0),
        recentring=dict(type='AnchorRecentring'),
        consensus=dict(type='Consensus', mutual=True),
        guard=dict(type='ShareGuard', all_borders=True),
        candidates=dict(type='PlausibleClasses'),
    ),
    checkpoint=dict(type='PhaseCheckpointHook', interval=2, max_keep_ckpts=1),
    cudnn=dict(type='CudnnBenchmarkHook'),
    logger=dict(type='LoggerHook', interval=50, log_metric_by_epoch=False),
    report=dict(type='ReportHook', probe_images=2, pictures=1),
    visualization=dict(type='InputVisualizationHook'),
    views=dict(type='CachedFeaturesHook', source_views=5, target_images=4),
    trust=dict(type='EnsembleWeightHook', images=2),
    assessment=dict(type='AssessmentHook', images=3),
)
visualizer = dict(
    type='SegLocalVisualizer',
    name='6fcf2800ac844b76a0bd1620c1f4686d',
    vis_backends=[dict(type='LocalVisBackend')],
)
log_processor = dict(by_epoch=False)
log_level = 'INFO'
randomness = dict(seed=0)
load_from = None
resume = False
val_cfg = None
test_cfg = dict(type='TestLoop')
tta_model = dict(type='SegTTAModel')
optim_wrapper = dict(
    type='OptimWrapper',
    optimizer=dict(type='AdamW', lr=0.006, weight_decay=0.01, fused=True),
    paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.015)), pretrained_lr_mult=0.015),
)
_looks = dict(
    restyle=dict(type='RandomNetworkStyle'),
    source_jitter=dict(type='PhotometricJitter', domain='source'),
    source_noise=dict(type='BlurAndNoise', domain='source'),
)
_rare = dict(sampler=dict(type='RareClassSampler'), class_weights=dict(type='RareClassWeights', power=0.25))
_learning = dict(
    sampler=dict(type='RareClassSampler'),
    class_weights=dict(type='RareClassWeights', power=0.25),
    freeze_bn='backbone',
    settle_bn=True,
    losses=dict(source_dice=1.0),
)
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(
        iters=60,
        ramp=2,
        augment=dict(
            restyle=dict(type='RandomNetworkStyle'),
            source_jitter=dict(type='PhotometricJitter', domain='source'),
            source_noise=dict(type='BlurAndNoise', domain='source'),
        ),
        class_priors=True,
        sampler=dict(type='RareClassSampler'),
        class_weights=dict(type='RareClassWeights', power=0.25),
        freeze_bn='backbone',
        settle_bn=True,
        losses=dict(source_dice=1.0),
        lr=0.02,
    ),
    warmup=dict(
        iters=0,
        lr=0.003,
        ramp=10,
        augment=dict(
            restyle=dict(type='RandomNetworkStyle'),
            source_jitter=dict(type='PhotometricJitter', domain='source'),
            source_noise=dict(type='BlurAndNoise', domain='source'),
            style=dict(type='HistogramMatch'),
        ),
        sampler=dict(type='RareClassSampler'),
        class_weights=dict(type='RareClassWeights', power=0.25),
        freeze_bn='backbone',
        settle_bn=True,
        losses=dict(source_dice=1.0),
    ),
    stage=dict(
        iters=4,
        lr=0.002,
        lr_mults=dict(backbone=0.1),
        ramp=5,
        losses=dict(source_dice=1.0, target_ce_prob=1.0, target_dice=1.0),
        augment=dict(
            restyle=dict(type='RandomNetworkStyle'),
            source_jitter=dict(type='PhotometricJitter', domain='source'),
            source_noise=dict(type='BlurAndNoise', domain='source'),
            target_jitter=None,
            target_noise=None,
            style=dict(type='HistogramMatch'),
            target_features=dict(type='FeatureDropout'),
        ),
        sampler=dict(type='RareClassSampler'),
        class_weights=dict(type='RareClassWeights', power=0.25),
    ),
    stage2=dict(lr=0.0015),
    stage3=dict(lr=0.001),
    stage4=dict(lr=0.001),
    num_stages=1,
)
metainfo = dict(classes=['background', 'disc', 'bar'], palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]])
source = dict(
    data_prefix=dict(img_path='FIXTURE/source', seg_map_path='FIXTURE/labels'),
)
target = dict(data_prefix=dict(img_path='FIXTURE/target'))
pass_scales = dict(source=dict(scale_factor=2.0), target=dict(scale_factor=2.0))
crop_size = (64, 64)
crops = dict(ratio_range=(0.7, 1.4))
turn = True
mirror = True
image_order = 'content'
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='Resize', keep_ratio=True, scale_factor=2.0),
    dict(type='LoadAnnotations'),
    dict(type='PackSegInputs'),
]
_folder = dict(
    type='FolderDataset',
    metainfo=dict(
        classes=['background', 'disc', 'bar'],
        palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]],
    ),
    cache=True,
)
work_dir = 'stopped'
experiment_name = '6fcf2800ac844b76a0bd1620c1f4686d'

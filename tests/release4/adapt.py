# Written by `mmseg-cag init` (format 1). Edit it freely; docs/configuration.md lists the keys.
_base_ = [__import__('mmseg_cag').config_path('cag/ensemble_cpu.py')]

metainfo = dict(classes=['background', 'disc', 'bar'], palette=[[20, 50, 120], [255, 200, 0], [215, 25, 100]])
source = dict(
    data_prefix=dict(img_path='FIXTURE/source', seg_map_path='FIXTURE/labels'),
)
target = dict(data_prefix=dict(img_path='FIXTURE/target'))

# With predicts='own' the small network predicts alone, which is fast. DINOv2 sees the images at 2 of the working
# scale, so its cells are 7 pixels.
model = dict(
    decode_head=dict(num_classes=3),
    partner=dict(backbone=dict(encoder=dict(size='small', zoom=2.0))),
    predicts='both',
)

# Thin classes are about 4.4 pixels wide in the source, and 8.7 at this scale. The images look like tiles, so a pixel
# is taken to be the same size in both domains.
pass_scales = dict(source=dict(scale_factor=2.0), target=dict(scale_factor=2.0))

# Regions are about 9 pixels across at that scale; a crop should hold a few.
crop_size = (64, 64)

# Crops are rescaled at random.
crops = dict(ratio_range=(0.7, 1.4))

# The classes lie anywhere in the frame, so crops are turned too.
turn = True

# No two classes are each other's mirror image, so images are mirrored.
mirror = True

# Bright detail on dark scores +0.94 in the source and +0.90 in the target: the contrast is not reversed. The domains'
# colours are 3.5 times their own spread apart, so the stages restyle the source as the target. The lengths follow
# from --effort. The stages perturb the target's cached features, and leave its images as they are.
train_cfg = dict(
    pretrain=dict(iters=500),
    stage=dict(
        iters=90,
        augment=dict(
            style=dict(type='HistogramMatch'),
            target_jitter=None,
            target_noise=None,
            target_features=dict(type='FeatureDropout'),
        ),
    ),
    num_stages=3,
)

# Encoding is most of the cost, so training keeps to this many images.
default_hooks = dict(views=dict(source_views=256, target_images=192))

# The files' names have no say in which images are drawn.
image_order = 'content'


def _pipeline(domain):
    return [
        dict(type='LoadImageFromFile'),
        dict(type='LoadAnnotations'),
        dict(type='RandomScaledCrop', crop_size=crop_size, turn=turn, **crops, **pass_scales[domain]),
        dict(type='RandomFlip', prob=0.5 * mirror),
        dict(type='PackSegInputs'),
    ]


test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='Resize', keep_ratio=True, **pass_scales['target']),
    dict(type='LoadAnnotations'),
    dict(type='PackSegInputs'),
]
_folder = dict(type='FolderDataset', metainfo=metainfo, cache=True)
train_dataloader = dict(
    batch_size=4, num_workers=0, dataset=dict(_folder, **source, pipeline=_pipeline('source'))
)
target_dataloader = dict(
    batch_size=4, dataset=dict(dataset=dict(_folder, **target, pipeline=_pipeline('target')))
)
# No validation labels. mmseg's inferencer still reads its pipeline from test_dataloader.
val_dataloader = None
test_dataloader = dict(dataset=dict(_folder, **target, pipeline=test_pipeline))

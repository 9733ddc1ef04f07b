# Written by `mmseg-cag init` (format 1). Edit it freely; docs/configuration.md lists the keys.
_base_ = [__import__('mmseg_cag').config_path('cag/auto_cpu.py')]

metainfo = dict(classes=['a', 'b', 'c'], palette=[[85, 148, 242], [143, 178, 62], [242, 85, 240]])
source = dict(data_prefix=dict(img_path='FIXTURE/day', seg_map_path='FIXTURE/masks'))
target = dict(data_prefix=dict(img_path='FIXTURE/dusk'))
model = dict(decode_head=dict(num_classes=3))

# Thin classes are about 9.6 pixels wide in the source, and 19.2 at this scale. The images are framed alike, so the
# target is brought to the same size as the source.
pass_scales = dict(source=dict(scale_factor=2.0), target=dict(scale_factor=2.0))

# Regions are about 40 pixels across at that scale; a crop should hold a few.
crop_size = (128, 128)

# Crops are rescaled at random.
crops = dict(ratio_range=(0.7, 1.4))

# The classes have their places in the frame, so crops stay upright.
turn = False

# No two classes are each other's mirror image, so images are mirrored.
mirror = True

# Bright detail on dark scores -0.20 in the source and -0.22 in the target: the contrast is not reversed. The domains'
# colours are 3.4 times their own spread apart, so the stages restyle the source as the target. The lengths follow
# from --effort.
train_cfg = dict(
    pretrain=dict(iters=750),
    stage=dict(iters=150, augment=dict(style=dict(type='HistogramMatch'))),
    num_stages=3,
)

# A stage labels at most this many target images, since it could not train on more. A frozen DINOv2 gives a second
# opinion on the target's labels.
default_hooks = dict(anchors=dict(target_images=610, opinion=dict(type='SecondOpinion', cells=30000, steps=350)))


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

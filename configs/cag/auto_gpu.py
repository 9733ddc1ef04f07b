# auto_cpu.py for a GPU: the same recipe on ResNet-101, predicting at stride 4.
# Not yet trained at full size.
_base_ = './auto_cpu.py'

norm_cfg = dict(type='SyncBN', requires_grad=True)
model = dict(
    data_preprocessor=dict(mean=[123.675, 116.28, 103.53], std=[58.395, 57.12, 57.375]),
    backbone=dict(
        _delete_=True,
        type='ResNet',
        depth=101,
        norm_cfg=norm_cfg,
        init_cfg=dict(type='Pretrained', checkpoint='https://download.pytorch.org/models/resnet101-63fe2227.pth'),
    ),
    decode_head=dict(
        in_channels=[256, 512, 1024, 2048],
        in_index=[0, 1, 2, 3],
        widths=(64, 128, 192, 256),
        context_level=1,
        norm_cfg=norm_cfg,
    ),
)
optim_wrapper = dict(optimizer=dict(lr=6e-4), paramwise_cfg=dict(custom_keys=dict(backbone=dict(lr_mult=0.03))))
train_cfg = dict(
    pretrain=dict(iters=6000, ramp=300),
    warmup=dict(lr=3e-4, ramp=50),
    stage=dict(iters=1000, lr=2e-4, ramp=50),
    stage2=dict(lr=1.5e-4),
    stage3=dict(lr=1e-4),
    stage4=dict(lr=1e-4),
)
default_hooks = dict(
    anchors=dict(source_images=200, survey_images=100), verdict=dict(images=48), checkpoint=dict(interval=500)
)

# What `mmseg-cag init` inherits on a GPU, where DINOv2 learns through adapters. Not yet trained at full size.
_base_ = [
    '../_base_/models/lite0_with_dinov2.py',
    '../_base_/datasets/folders.py',
    '../_base_/schedules/default_gpu.py',
]

model = dict(
    partner=dict(
        # `init` switches recomputation off where the GPU has the memory.
        backbone=dict(encoder=dict(size='base', adapter_rank=16, with_cp=True), widths=(24, 48, 128)),
        decode_head=dict(in_channels=[24, 48, 128], widths=(24, 48, 96)),
    )
)

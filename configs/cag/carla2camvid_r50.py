# gta2cs.py on real images, at a size that one CPU core trains in about an hour with --amp. It changes the data, the
# crop, the depth and the lengths, and the rate to suit those. docs/results.md has its scores.
_base_ = './gta2cs.py'

# mmengine refuses two bases that set the same key, so the data's config is read and put in the place of GTA5's.
_data = __import__('mmengine').Config.fromfile('{{ fileDirname }}/../_base_/datasets/carla2camvid_half.py').to_dict()
crop_size = (128, 224)
source_pipeline, target_pipeline = _data['source_pipeline'], _data['target_pipeline']
for _steps in (source_pipeline, target_pipeline):
    _steps[2].update(crop_size=crop_size)
_data['train_dataloader']['dataset'].update(pipeline=source_pipeline)
_data['target_dataloader']['dataset']['dataset'].update(pipeline=target_pipeline)
test_pipeline, tta_pipeline, pass_scales = _data['test_pipeline'], _data['tta_pipeline'], _data['pass_scales']
# Batches of 4, so one process takes the step that gta2cs.py takes on four.
train_dataloader = dict(_data['train_dataloader'], _delete_=True)
target_dataloader = dict(_data['target_dataloader'], _delete_=True)
val_dataloader = test_dataloader = dict(_data['val_dataloader'], _delete_=True)
val_evaluator = test_evaluator = dict(_data['val_evaluator'], _delete_=True)
oracle_labels = dict(_data['oracle_labels'], _delete_=True)
del _data

# torchvision's ImageNet weights, as timm publishes them.
_weights = 'hf://timm/resnet50.tv_in1k@78f3ecfdb38e06d9b8397f662e7ab8fee96026fa/model.safetensors'
model = dict(backbone=dict(depth=50, init_cfg=dict(checkpoint=_weights)), decode_head=dict(num_classes=10))
# A stage's rates then add up to about what the authors' do in their 62,412 steps.
optim_wrapper = dict(optimizer=dict(lr=1e-2))
train_cfg = dict(pretrain=dict(epochs=6), warmup=dict(epochs=2), stage=dict(epochs=6))
default_hooks = dict(checkpoint=dict(interval=200))

# gta2cs.py, closer still to the authors' code: their input scaling, and their frozen labeller, which labels each
# crop in a third forward pass where gta2cs.py reads stored labels.
_base_ = './gta2cs.py'

model = dict(data_preprocessor=dict(mean=[0.0] * 3, std=[255.0] * 3))
train_cfg = dict(stage=dict(teacher=dict(type='FrozenTeacher')))

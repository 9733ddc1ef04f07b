# The row "+ L_dis^s + L_dis^t" of the paper's ablation table. The paper's figure: 42.1 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=1, stage=dict(losses=dict(_delete_=True, source_dis=0.7, target_dis=0.7)))

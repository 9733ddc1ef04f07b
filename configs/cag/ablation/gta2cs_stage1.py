# The row "CAG-UDA (Stage 1)" of the paper's ablation table. The paper's figure: 47.2 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=1)

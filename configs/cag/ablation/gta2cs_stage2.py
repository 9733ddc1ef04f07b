# The row "CAG-UDA (Stage 2)" of the paper's ablation table. The paper's figure: 49.5 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=2)

# DHRL, table 3: the ablation. The paper gives neither the batch size nor the ResNet's depth.
name: dhrl-table3
task: scene
taxonomy: resisc45
data:
  images: data/NWPU-RESISC45
  chip: 256
model:
  backbone: {name: resnet50, pretrained: true}
  decode: bottom-up
train:
  epochs: 30
  batch_size: 32
  optimizer: adam
  lr: 1e-5
  weight_decay: 0
  schedule: constant
  warmup: 0
  augment: {quarter_turns: false, rotate: 30}
grid:
  variants:
    loss:
      full: {model.method: dhrl}
      without J1: {model.method: {name: dhrl, common_weight: 0}}
      without J2: {model.method: {name: dhrl, label_weight: 0}}
      without Lc: {model.method: {name: dhrl, confusion_weight: 0}}
  baseline: {loss: full}
  data.split.train: [0.1, 0.2]

# DHRL, table 2: AID. The paper gives neither the batch size nor the ResNet's depth.
name: dhrl-table2
task: scene
taxonomy: aid
data:
  images: data/AID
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
  model.method: [flat, dhrl]
  data.split.train: [0.2, 0.5]

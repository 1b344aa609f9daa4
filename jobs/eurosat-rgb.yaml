# EuroSAT's RGB scenes, labelled by Helber et al.
name: eurosat-rgb
task: scene
taxonomy: eurosat
data:
  images: ../../shared/data/eurosat-rgb
  split: {val: 0.2, test: 0.2}
model:
  backbone: resnet10t
  method: {name: multihead, level_weights: [0.2, 0.3, 1]}
train: {epochs: 10, batch_size: 32, lr: 1.5e-3, warmup: 0.1, monitor: oa}

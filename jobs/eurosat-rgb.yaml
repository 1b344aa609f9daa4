# EuroSAT's RGB scenes, labelled by Helber et al.
name: eurosat-rgb
task: scene
taxonomy: eurosat
data:
  images: ../../shared/data/eurosat-rgb
  split: {val: 0.2, test: 0.2}
model:
  backbone: resnet10t
  method: sahc
train: {epochs: 10, batch_size: 32, lr: 2e-3}

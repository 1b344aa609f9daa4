# The autoencoder's schemes on 3×3 patches of Indian Pines, by Purdue's Baumgardner, Biehl and Landgrebe.
name: schemes-indian-pines
task: multilabel
taxonomy: indian-pines
data:
  images: ../../../shared/data/hyperspectral/Indian_pines_corrected.npy
  labels: {path: ../../../shared/data/hyperspectral/Indian_pines_gt.mat, background: true}
  split: {val: 0.1, test: 0.1, block: 3}
model:
  method: {name: autoencoder, dropout: 0.2, autoencoder_lr: 3e-3}
train: {epochs: 45, batch_size: 64, lr: 1e-3, monitor: oa}
grid:
  model.method.scheme: [joint, cascade, iterative]
  train.seed: [0, 1, 2]
  baseline: {model.method.scheme: joint}

# Every method with one small recipe. Indian Pines, by Purdue's Baumgardner, Biehl and Landgrebe.
name: methods-indian-pines
task: segmentation
taxonomy: indian-pines
data:
  images: ../../../shared/data/hyperspectral/Indian_pines_corrected.npy
  labels: ../../../shared/data/hyperspectral/Indian_pines_gt.mat
  chip: 8
  split: {block: 8}
model:
  backbone: {name: pixel, width: 32, layers: 1, context: 2}
train: {epochs: 16, batch_size: 8, lr: 1e-2}
grid:
  variants:
    method:
      flat: {model.method: flat, model.decode: bottom-up}
      flat, averaged: {model.method: flat, model.decode: bottom-up, train.average: 0.99}
      multihead: {model.method: multihead}
      multihead + path: {model.method: {name: multihead, path_weight: 1}}
      sahc: {model.method: sahc}
      sahc + path: {model.method: {name: sahc, path_weight: 1}}
      bhccm: {model.method: bhccm}
      haf: {model.method: haf}
      hrn: {model.method: hrn}
      hssn: {model.method: hssn}
      hxe: {model.method: hxe}
      lunet-mt: {model.method: lunet-mt}
      lunet-c2f: {model.method: lunet-c2f}
      lunet-f2c: {model.method: lunet-f2c}
      dhrl: {model.method: dhrl}
      hierunet: {model.method: hierunet}
  train.seed: [0, 1, 2]

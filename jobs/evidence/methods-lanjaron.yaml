# Every method with one small recipe. Landsat 8, with CORINE 2018 polygons by Spain's CNIG.
name: methods-lanjaron
task: segmentation
taxonomy: corine
data:
  images: ../../../shared/data/corine-lanjaron/landsat8_30m.tif
  labels: {path: ../../../shared/data/corine-lanjaron/clc.gpkg, layer: clc, field: CODE_18}
  chip: 32
model:
  backbone: {name: pixel, width: 32, layers: 1, context: 2}
train: {epochs: 8, batch_size: 4, lr: 1e-2}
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

# Every method with one small recipe. EuroSAT, labelled by Helber et al., at half its size.
name: methods-eurosat
task: scene
taxonomy: eurosat
data:
  images: ../../../shared/data/eurosat-rgb
  chip: 32
  split: {val: 0.2, test: 0.2}
model:
  backbone: {name: lunet, width: 8, blocks: 2}
train: {epochs: 8, batch_size: 32, lr: 5e-3}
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
  train.seed: [0, 1, 2]

# DHRL and its ablations beside `flat`, from scratch. EuroSAT, labelled by Helber et al., at half its size.
name: dhrl-eurosat
task: scene
taxonomy: eurosat
data:
  images: ../../../shared/data/eurosat-rgb
  chip: 32
model:
  backbone: {name: lunet, width: 8, blocks: 2}
  decode: bottom-up
train: {epochs: 15, batch_size: 32, lr: 3e-3, monitor: oa}
grid:
  variants:
    loss:
      flat: {model.method: flat}
      dhrl: {model.method: dhrl}
      without J1: {model.method: {name: dhrl, common_weight: 0}}
      without J2: {model.method: {name: dhrl, label_weight: 0}}
      without Lc: {model.method: {name: dhrl, confusion_weight: 0}}
  data.split.train: [0.1, 0.2]
  train.seed: [0, 1, 2]

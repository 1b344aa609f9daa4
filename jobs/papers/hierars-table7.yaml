# HieraRS, table VII: the ablation of the fusion and of the path loss.
name: hierars-table7
task: segmentation
taxonomy: mm-5b
data:
  images: data/MM-5B/img_dir/train/GaoFen-2
  labels: data/MM-5B/ann_dir/*/GaoFen-2/*.tif
  band_names: [blue, green, red, nir]
  chip: 640
  split: {val: 0, test: data/MM-5B/img_dir/val/GaoFen-2}
train:
  epochs: 42  # 80,000 steps over 15,091 chips.
  batch_size: 8
  lr: 6e-5
  weight_decay: 0.01
  schedule: polynomial
  warmup: 0.02
  augment: {quarter_turns: false, scale: [0.5, 2]}
model:
  backbone: {name: convnext_base, pretrained: true}
  decoder: {name: upernet, width: 512}
grid:
  variants:
    method:
      flat: {model.method: flat, model.decode: bottom-up}
      bhccm: {model.method: bhccm, model.decode: independent}
  model.method.fusion: [none, coarse-to-fine, fine-to-coarse, both]
  model.method.path_loss: [false, true]

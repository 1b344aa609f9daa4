# HieraRS, table IX: with and without path selection. `landtree evaluate … model.decode=…` needs no second training.
name: hierars-table9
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
model: {method: bhccm}
grid:
  variants:
    network:
      convnext-b: {model.backbone: {name: convnext_base, pretrained: true}, model.decoder: {name: upernet, width: 512}}
      deit3-b:
        model.backbone: {name: deit3_base_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
      segnext-b: {model.backbone: segnext_b}
  model.decode: [independent, path]
  baseline: {model.decode: independent}

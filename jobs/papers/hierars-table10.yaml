# HieraRS, table X: the ablation of TransLU on Crop10m.
# Run hierars-table3.yaml first, and give its BHCCM model this alias with `landtree models promote`.
name: hierars-table10
task: segmentation
taxonomy: crop10m
data:
  images: data/Crop10m/img_dir/train
  labels: data/Crop10m/ann_dir
  band_names: [B02, B03, B04, B05, B06, B07, B08, B8A, B11, B12]
  chip: 512
  split: {val: 0, test: data/Crop10m/img_dir/val}
train:
  epochs: 236  # 20,000 steps over 678 chips.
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
    start:
      imagenet: {model.method: flat, model.decode: bottom-up}
      mm-5b: {model.method: {name: translu, source: "models:/hierars-table3@convnext-b"}}
  model.method.cdks: [false, true]
  model.method.cdsa: [false, true]

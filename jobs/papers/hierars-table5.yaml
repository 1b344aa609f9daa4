# HieraRS, table V: TransLU from MM-5B to Crop10m.
# Run hierars-table3.yaml first, and give its BHCCM models these aliases with `landtree models promote`.
name: hierars-table5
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
grid:
  variants:
    network:
      convnext-b:
        model.backbone: {name: convnext_base, pretrained: true}
        model.decoder: {name: upernet, width: 512}
        model.method.source: "models:/hierars-table3@convnext-b"
      deit3-b:
        model.backbone: {name: deit3_base_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
        model.method.source: "models:/hierars-table3@deit3-b"
      segnext-b: {model.backbone: segnext_b, model.method.source: "models:/hierars-table3@segnext-b"}
    method:
      baseline: {model.method: flat, model.decode: bottom-up}
      translu: {model.method: translu}

# HieraRS, table VI: TransLU from MM-5B to WHDLD, whose coarse level is landtree's grouping.
# Run hierars-table4.yaml first, and give its BHCCM models these aliases with `landtree models promote`.
name: hierars-table6
task: segmentation
taxonomy: whdld
data:
  images: data/WHDLD/Images
  labels: data/WHDLD/ImagesPNG
  chip: 256
  split: {train: 0.667, block: 256}
train:
  epochs: 49  # 20,000 steps over 3,294 chips.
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
        model.method.source: "models:/hierars-table4@convnext-b"
      deit3-b:
        model.backbone: {name: deit3_base_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
        model.method.source: "models:/hierars-table4@deit3-b"
      segnext-b: {model.backbone: segnext_b, model.method.source: "models:/hierars-table4@segnext-b"}
    method:
      baseline: {model.method: flat, model.decode: bottom-up}
      translu: {model.method: translu}

# HieraRS, table III: MM-5B from Sentinel-2.
# The paper gives no learning rates; these are MMSegmentation's usual ones. SegNeXt starts without pretraining.
name: hierars-table3
task: segmentation
taxonomy: mm-5b
data:
  images: data/MM-5B/img_dir/train/Sentinel-2
  labels: data/MM-5B/ann_dir/*/Sentinel-2/*.tif
  band_names: [B02, B03, B04, B05, B06, B07, B08, B8A, B11, B12]
  chip: 512
  split: {val: 0, test: data/MM-5B/img_dir/val/Sentinel-2}
train:
  epochs: 270  # 80,000 steps over 2,370 chips.
  batch_size: 8
  lr: 6e-5
  weight_decay: 0.01
  schedule: polynomial
  warmup: 0.02
  augment: {quarter_turns: false, scale: [0.5, 2]}
grid:
  variants:
    network:
      resnet101-deeplab:
        model.backbone: {name: resnet101, pretrained: true}
        model.decoder: deeplabv3plus
        train.optimizer: sgd
        train.lr: 0.01
        train.weight_decay: 5e-4
      resnet101-unet: {model.backbone: {name: resnet101, pretrained: true}, model.decoder: unet}
      segnext-s: {model.backbone: segnext_s}
      segnext-b: {model.backbone: segnext_b}
      segnext-l: {model.backbone: segnext_l}
      convnext-b: {model.backbone: {name: convnext_base, pretrained: true}, model.decoder: {name: upernet, width: 512}}
      convnext-l: {model.backbone: {name: convnext_large, pretrained: true}, model.decoder: {name: upernet, width: 512}}
      swin-b:
        model.backbone: {name: swin_base_patch4_window7_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
      swin-l:
        model.backbone: {name: swin_large_patch4_window7_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
      deit3-s:
        model.backbone: {name: deit3_small_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
      deit3-b:
        model.backbone: {name: deit3_base_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
      deit3-l:
        model.backbone: {name: deit3_large_patch16_224, pretrained: true}
        model.decoder: {name: upernet, width: 512}
    method:
      flat: {model.method: flat, model.decode: bottom-up}
      hierunet: {model.method: hierunet, model.decode: independent}
      hssn: {model.method: hssn}
      bhccm: {model.method: bhccm}
  exclude:
    - method: hierunet
      network: [resnet101-deeplab, segnext-s, segnext-b, segnext-l, convnext-b, convnext-l, swin-b,
                swin-l, deit3-s, deit3-b, deit3-l]
    - method: hssn
      network: [resnet101-unet, segnext-s, segnext-b, segnext-l, convnext-l, swin-l, deit3-s, deit3-b, deit3-l]

# GaoFen-2 chips with GID's 15 classes, labelled by Tong et al. The lists keep chips that share pixels in one split.
name: gaofen-gid
task: segmentation
taxonomy: gid
data:
  images: ../../shared/data/gaofen-gid/images
  labels: ../../shared/data/gaofen-gid/masks
  chip: 224
  split:
    train: ../../shared/data/gaofen-gid/train.txt
    val: ../../shared/data/gaofen-gid/val.txt
    test: ../../shared/data/gaofen-gid/test.txt
model:
  backbone: {name: resnet18.a1_in1k, pretrained: true, freeze: true}
  decoder: light
  method: flat
train: {epochs: 10, batch_size: 16, lr: 1e-2}

"""The jobs that the fixtures come from: each is a folder of generated data and changes to its job file."""

from landtree import Job

METHODS = [
    *("autoencoder", "bhccm", "dhrl", "flat", "haf", "hierunet", "hrn", "hssn", "hxe"),
    *("lunet-c2f", "lunet-f2c", "lunet-mt", "multihead", "sahc", "tbae", "translu"),
]
BACKBONES = [
    *("convlstm", "hsi-cnn", "lunet", "lwganet_l0", "lwganet_l1", "lwganet_l2"),
    *("mscan_b", "mscan_l", "mscan_s", "mscan_t", "pixel", "pixel-transformer"),
    *("segnext_b", "segnext_l", "segnext_s", "segnext_t", "spectral", "temporal-swin"),
]
DECODERS = [
    *("deeplabv3", "deeplabv3plus", "dpt", "fpn", "hamburger", "linknet"),
    *("manet", "pan", "pspnet", "segformer", "unet", "unetplusplus", "upernet"),
]
TASKS = {"segmentation": "site", "scene": "scenes", "multilabel": "patches", "object": "parcels"}

SMALL_AUTOENCODER = {"decoder": [8], "classifier": [8]}
SPECTRAL = {"name": "spectral", "widths": [8, 6]}
MSCAN = {"name": "mscan_t", "widths": [8, 8, 8, 8], "depths": [1, 1, 1, 1]}
LWGANET = {"name": "lwganet_l0", "widths": [16, 32, 64, 128], "depths": [1, 1, 1, 1]}
SWIN = {
    "name": "swin_tiny_patch4_window7_224",
    "arguments": {"embed_dim": 8, "depths": [2, 1, 1, 1], "num_heads": [1, 1, 2, 2]},
}
VIT = {"name": "deit3_small_patch16_224", "arguments": {"embed_dim": 16, "depth": 4, "num_heads": 2}}
TEMPORAL_SWIN = {"name": "temporal-swin", "widths": [8, 8, 8, 8], "depths": [2, 1, 1, 1], "heads": [2, 2, 2, 2]}

# Small enough to be stored with their trained weights.
BY_METHOD = {
    **{
        name: ("site", {"model.method": name})
        for name in METHODS
        if name not in ("autoencoder", "tbae", "translu", "hssn", "dhrl", "hrn")
    },
    "dhrl": ("site", {"model.method": {"name": "dhrl", "width": 8}}),
    "hrn": ("site", {"model.method": {"name": "hrn", "width": 8}}),
    "hssn": ("site", {"model.method": {"name": "hssn", "embedding": 8}}),
    "translu": ("site", {"model.method": {"name": "translu", "source": "../sources/pixel"}}),
    "autoencoder": (
        "patches",
        {"model.method": {"name": "autoencoder", **SMALL_AUTOENCODER}, "model.backbone": SPECTRAL},
    ),
    "tbae": ("patches", {"model.method": "tbae", "model.backbone": SPECTRAL}),
    "sahc-journal": (
        "site",
        {"model.method": {"name": "sahc", "variant": "journal", "neck": 8, "warmup": [0, 2]}, "model.flips": True},
    ),
    "scene-haf": ("scenes", {"model.method": "haf"}),
    "scene-bhccm": ("scenes", {"model.method": "bhccm"}),
    "multilabel-flat": ("patches", {"model.method": "flat"}),
    "multilabel-multihead": ("patches", {"model.method": "multihead"}),
    "object-lunet-mt": ("parcels", {"model.method": "lunet-mt"}),
    "object-lunet-f2c": ("parcels", {"model.method": "lunet-f2c"}),
}

BY_SETTING = {
    "no-augmentation": ("site", {"train.augment": {"flip": False, "quarter_turns": False}}),
    "scale-and-rotate": ("site", {"train.augment": {"scale": [0.7, 1.5], "rotate": 30}}),
    "scene-scale-and-rotate": ("scenes", {"train.augment": {"scale": [0.7, 1.5], "rotate": 30}}),
    "object-rotation-steps": ("parcels", {"train.augment.rotation_steps": [30, 90]}),
    "given-class-weights": ("site", {"train.class_weights": {"water": 3, "broadleaf": 0.5}}),
    "counted-class-weights": ("site", {"train.class_weights": "inverse"}),
    "multilabel-class-weights": ("patches", {"train.class_weights": "inverse"}),
    "polynomial-sgd": ("site", {"train.schedule": "polynomial", "train.optimizer": "sgd", "train.min_lr": 0.001}),
    "step-adam": ("site", {"train.schedule": "step", "train.step_epochs": 1, "train.optimizer": "adam"}),
    "constant-with-warmup": ("site", {"train.schedule": "constant", "train.warmup": 0.5}),
    "clip-and-decay": ("site", {"train.clip": 0.05, "train.weight_decay": 0.5, "train.optimizer": "sgd"}),
    "accumulate": ("site", {"train.accumulate": 2, "model.method": "haf"}),
    "moving-average": ("site", {"train.average": 0.8}),
    "patience": ("parcels", {"train.patience": 2, "train.epochs": 12, "train.monitor": "oa"}),
    "other-seeds": ("site", {"train.seed": 7, "data.split.seed": 3}),
    "stride-and-bands": ("site", {"data.stride": 8, "data.bands": ["B08", "B02"], "data.split.block": 32}),
    "path-loss": ("site", {"model.method": {"name": "multihead", "path_weight": 0.5, "level_weights": [1, 2, 3]}}),
    "monthly-series": ("series", {"data.time": "monthly"}),
    "two-blocks": ("parcels", {"data.split.by": "two-blocks"}),
    **{
        f"autoencoder-{scheme}": (
            "patches",
            {
                "model.method": {"name": "autoencoder", "scheme": scheme, **SMALL_AUTOENCODER},
                "train.epochs": 6,
                "model.backbone": SPECTRAL,
            },
        )
        for scheme in ("cascade", "iterative")
    },
}


def _network(folder, backbone, decoder=None, width=8, **changes):
    # Adam would blow the rounding errors of a deep network up, so that no two CPUs agree on its losses.
    changes |= {"model.backbone": backbone, "model.method": "multihead"}
    changes |= {"train.optimizer": "sgd", "train.lr": 0.001, "train.epochs": 2, "train.batch_size": 8}
    if decoder:
        changes |= {"model.decoder": {"name": decoder, "width": width}, "data.chip": 32}
    return folder, changes


# Stored with a short pattern in place of trained weights, which compresses to almost nothing.
BY_NETWORK = {
    **{f"resnet-{name}": _network("site", "test_resnet", name, 64 if name == "fpn" else 8) for name in DECODERS},
    "convnext-unet": _network("site", "test_convnext", "unet", 2),
    "swin-upernet": _network("site", SWIN, "upernet"),
    "vit-segformer": _network("site", VIT, "segformer"),
    "vit-deeplabv3plus": _network("site", VIT, "deeplabv3plus"),
    "mscan-hamburger": _network("site", MSCAN, "hamburger", 32),
    "lwganet-unet": _network("site", LWGANET, "unet", 2),
    "scene-resnet": _network("scenes", "test_resnet"),
    "scene-vit": _network("scenes", VIT),
    "scene-mobilenet": _network("scenes", "mobilenetv2_250"),
    "pixel-context": _network("site", {"name": "pixel", "width": 8, "context": 2}),
    "pixel-transformer": _network("series", {"name": "pixel-transformer", "width": 8, "layers": 1, "positions": True}),
    "convlstm": _network("series", {"name": "convlstm", "width": 4, "layers": 2}),
    "temporal-swin": _network("series", TEMPORAL_SWIN),
    "lunet": _network("parcels", {"name": "lunet", "width": 4, "blocks": 2}),
    "hsi-cnn": _network("spectra", {"name": "hsi-cnn", "width": 16}),
    "translu-mscan": (
        "site",
        _network("site", MSCAN, "unet", 2)[1] | {"model.method": {"name": "translu", "source": "../sources/mscan"}},
    ),
}

# The models that TransLU starts from.
SOURCES = {
    "pixel": ("site", {"model.method": "bhccm"}),
    "mscan": ("site", _network("site", MSCAN, "unet", 2)[1] | {"model.method": "bhccm"}),
}

SAVED = BY_METHOD | BY_NETWORK
ALL = BY_METHOD | BY_SETTING | BY_NETWORK
# MobileNet is too large to train in a quick test.
TRAINED = {name: case for name, case in ALL.items() if name != "scene-mobilenet"}


def job_of(data, case):
    folder, changes = case
    return Job.load(data / folder / "job.yaml", changes)

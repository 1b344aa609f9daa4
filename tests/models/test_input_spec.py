"""What a backbone is told of its bands and dates."""

from dataclasses import replace
from datetime import date

import pytest
import torch
from torch import nn

import landtree
from landtree.models import Backbone, InputSpec, Model
from landtree.models.input_spec import TimeSteps
from landtree.models.wavelengths import centre_wavelength
from landtree.plugins.registry import BACKBONES
from tests.generated import fields, image_of, load_job, write_job, write_raster
from tests.models import tiny

SERIES = InputSpec(
    "segmentation",
    bands=8,
    chip=16,
    steps=2,
    band_names=("B02", "B03", "B04", "B8A"),
    wavelengths=(0.49, 0.56, 0.665, 0.865),
    dates=(date(2020, 4, 15), date(2020, 5, 15)),
)


class WavelengthBackbone(Backbone):
    """Makes each channel's filter from its wavelength and its day of the year."""

    temporal = True

    def __init__(self, layout, options=None):
        super().__init__(layout.bands, options)
        self.channels = [16]
        self.strides = [1]
        days = [day.timetuple().tm_yday / 365 for day in layout.dates] or [0.0] * layout.steps
        channels = [[wavelength or 0.0, day] for day in days for wavelength in layout.wavelengths]
        self.register_buffer("channel_features", torch.tensor(channels), persistent=False)
        self.make_filters = nn.Sequential(nn.Linear(2, 32), nn.GELU(), nn.Linear(32, 16))

    @classmethod
    def for_layout(cls, layout, options):
        return cls(layout, options)

    def forward(self, images):
        return [torch.einsum("nchw,cf->nfhw", images, self.make_filters(self.channel_features)).relu()]


@pytest.fixture
def received_specs(monkeypatch):
    """Registers the backbone `wavelengths`, and collects the `InputSpec` of each one that is built."""
    specs = []

    class Recording(WavelengthBackbone):
        def __init__(self, layout, options=None):
            super().__init__(layout, options)
            specs.append(layout)

    monkeypatch.setitem(BACKBONES.entries(), "wavelengths", Recording)
    return specs


@pytest.mark.parametrize(
    ("band", "sensor", "expected"),
    [
        ("B4", "sentinel-2", 0.665),
        ("b_8a", "sentinel-2", 0.865),
        ("swir2", "sentinel-2", 2.19),
        ("B4", "gaofen-2", 0.83),
        ("Red", "gaofen-1", 0.66),
        ("B05", "gaofen-2", None),
        ("B4", None, None),
        ("B04", None, None),
        ("B8A", "landsat-8", None),
        ("band4", "sentinel-2", None),
        ("green", None, 0.56),
        ("red edge", None, 0.725),
        ("height", None, None),
    ],
)
def test_a_number_has_a_wavelength_only_on_a_known_sensor(band, sensor, expected):
    assert centre_wavelength(band, sensor) == expected


@pytest.mark.parametrize(
    ("mode", "steps", "dates"),
    [
        ("monthly", ["2020-12", "2021-01"], (date(2020, 12, 15), date(2021, 1, 15))),
        ("acquisitions", ["2020-12-03", "2021-01-31"], (date(2020, 12, 3), date(2021, 1, 31))),
    ],
)
def test_a_series_has_one_steps_bands_and_a_date_per_step(mode, steps, dates):
    time = TimeSteps(mode=mode, steps=steps, bands=["B04", "ndvi"])
    spec = InputSpec.of("scene", ["B04@1", "ndvi@1", "B04@2", "ndvi@2"], 8, "sentinel-2", time)
    assert spec == InputSpec("scene", 4, 8, 2, ("B04", "ndvi"), (0.665, None), dates)


def test_an_objects_dates_and_mask_are_bands_of_one_step():
    time = TimeSteps(mode="monthly", steps=["2020-04", "2020-05"], bands=["red"])
    spec = InputSpec.of("object", ["red@1", "red@2", "mask"], 8, time=time)
    assert spec == InputSpec("object", 3, 8, 1, ("red@1", "red@2", "mask"), (0.665, 0.665, None), ())


def test_channels_that_nobody_named_get_placeholders():
    assert InputSpec("scene", 4, 8, 2).band_names == ("band1", "band2")
    wider = replace(InputSpec.of("scene", ["red"], 8), bands=2)
    assert (wider.band_names, wider.wavelengths) == (("red", "band2"), (0.665, None))


def test_hierunets_second_backbone_is_told_of_its_added_channels(received_specs):
    model = Model(tiny.make_metadata({"backbone": "wavelengths", "method": "hierunet"}))
    added = model.taxonomy.sizes[-2]
    assert received_specs[1].wavelengths == (0.665, 0.56, 0.49, *[None] * added)
    assert model.score(torch.zeros(1, 6, 8, 8))[-1].shape == (1, 4, 8, 8)


def test_translus_backbones_are_told_of_the_sources_bands(received_specs):
    metadata = tiny.make_metadata({"backbone": "wavelengths", "method": "bhccm"}, bands=["B04", "B08"])
    inputs = metadata.inputs.model_copy(update={"sensor": "sentinel-2"})
    source = Model(metadata.model_copy(update={"inputs": inputs}))
    received_specs.clear()
    tiny.transfer_from(source, bands=["B08@1", "B04@1", "B08@2", "B04@2"], chip=16)
    assert received_specs == [InputSpec("segmentation", 2, 16, 1, ("B04", "B08"), (0.665, 0.842))] * 2


@pytest.fixture
def series_job(received_specs, tmp_path):
    codes = fields(64, 64)
    for day in ("20200403", "20200520"):
        write_raster(tmp_path / "images" / f"{day}.tif", image_of(codes), names=SERIES.band_names)
    write_raster(tmp_path / "labels.tif", codes)
    write_job(tmp_path, images="images", time="monthly", offset=0)
    return load_job(tmp_path, "model.backbone=wavelengths", "train.epochs=1")


def test_check_tells_a_backbone_its_wavelengths_and_dates(series_job, received_specs):
    landtree.check(series_job)
    assert set(received_specs) == {SERIES}


@pytest.mark.long
def test_the_dry_run_training_and_loading_tell_a_backbone_the_same(series_job, received_specs, tmp_path):
    result = landtree.train(series_job, workspace=tmp_path / "workspace", local=True)
    assert len(received_specs) >= 2  # The dry run, and training.
    assert set(received_specs) == {SERIES}

    received_specs.clear()
    landtree.load_model(result["model_uri"], workspace=tmp_path / "workspace")
    assert received_specs == [SERIES]

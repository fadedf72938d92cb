from xml.etree.ElementTree import fromstring

import numpy as np
import pytest

from napari_kreg import files
from napari_kreg.files.ome import xml_reading
from napari_kreg.files.vendors import lif
from napari_kreg.files.vendors.czi import _optics as czi_optics
from napari_kreg.image.acquisition import airy_units, optics_from

WIDE = "<AcquisitionMode>WideField</AcquisitionMode>"
SCANNER = "<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>"


def czi(*channels, more=""):
    root = fromstring(f"<ImageDocument><Metadata>{more}</Metadata></ImageDocument>")
    return czi_optics(root, [fromstring(f"<Channel>{c}</Channel>") for c in channels])


def test_zens_stock_vivatome_block_leaves_a_wide_field_alone():
    mode = "<AcquisitionMode>OpticalSectioning</AcquisitionMode>"
    setup = f'<VivaTome2AcquisitionSetup IsActivated="true">{mode}</VivaTome2AcquisitionSetup>'
    blocks = f"<ExperimentBlocks><B><HelperSetups>{setup}</HelperSetups></B></ExperimentBlocks>"
    optics = czi(WIDE, more=f"<Experiment>{blocks}</Experiment>")
    assert (optics.microscope, optics.processed) == ("widefield", None)


@pytest.mark.parametrize(
    ("kind", "step", "word"),
    [
        ("", "DeconvolutionApplication", "deconvolution"),
        ("AiryScanSr", "CreateSubset", "Airyscan"),
        ("SimHR", "CreateSubset", "SIM"),
        ("AiryScanRawSr", "CreateSubset", None),
    ],
)
def test_a_czi_says_how_it_was_processed(kind, step, word):
    trail = f'&lt;AuditTrail&gt;&lt;{step} ID="1"/&gt;&lt;/AuditTrail&gt;'
    more = f"<CustomAttributes><AuditTrail>{trail}</AuditTrail></CustomAttributes>"
    processed = czi(f"<ChannelType>{kind}</ChannelType>", more=more).processed
    assert word in processed if word else processed is None


def test_a_transmitted_channel_does_not_hide_the_modality():
    through = f"{WIDE}<IlluminationType>Transmitted</IlluminationType>"
    optics = czi(through, f"{SCANNER}<PinholeSizeAiry>1.5</PinholeSizeAiry>")
    assert optics.microscope == "confocal"
    assert (optics.transmitted, optics.pinhole_airy) == ((True, False), (None, 1.5))


def test_a_lif_gives_its_pinhole_its_laser_and_sted():
    detectors = '<Detector IsActive="1" Channel="1"/><Detector IsActive="1" ScanType="TLD"/>'
    band = '<MultiBand Channel="1" LeftWorld="650" RightWorld="700"/>'
    lines = "".join(
        f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{power}"/>'
        for nm, power in ((488, 5), (633, 5), (640, 0), (775, 50))
    )
    settings = (
        '<ATLConfocalSettingDefinition NumericalAperture="1.4" IsSTEDActive="1" PinholeAiry="1.35" '
        f'EmissionWavelengthForPinholeAiryCalculation="500">{detectors}{band}{lines}'
        "</ATLConfocalSettingDefinition>"
    )
    hardware = f'<Attachment Name="HardwareSetting">{settings}</Attachment>'
    root = fromstring(f"<E><Data><Image>{hardware}</Image></Data></E>")
    optics = lif._optics(root, lif._bands(root), 2)
    assert (optics.modality, optics.transmitted) == ("STED", (False, True))
    assert (optics.excitation_nm[0], optics.pinhole_airy[0]) == (633, 1.0)


@pytest.mark.parametrize(
    ("objective", "settings"),
    [
        ('LensNA="0.8" Immersion="Multi"', 'Medium="Water"'),
        ('LensNA="0.8" Immersion="Oil"', 'Medium="Water"'),
        ('LensNA="0.9" Immersion="WaterDipping"', 'RefractiveIndex="1.0"'),
    ],
)
def test_the_medium_that_was_used_counts(objective, settings):
    root = fromstring(f'<OME><Instrument><Objective ID="o" {objective}/></Instrument></OME>')
    image = fromstring(f'<Image><ObjectiveSettings ID="o" {settings}/></Image>')
    assert xml_reading._optics(root, image, []).refractive_index == 1.333


def test_an_infrared_laser_on_a_scanner_is_two_photons():
    scanner = ["LaserScanningConfocalMicroscopy"]
    assert (
        optics_from(modalities=scanner, emission=[520], excitation=[920]).microscope == "two-photon"
    )
    assert (
        optics_from(modalities=scanner, emission=[520], excitation=[488]).microscope == "confocal"
    )


def test_a_yokogawa_pinhole_is_about_one_airy_unit_at_100x():
    assert airy_units(50, 100, 520, 1.4) == pytest.approx(1.1, abs=0.01)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
def test_all_of_the_optics_are_saved(tmp_path, name):
    optics = files.Optics(
        1.2, 1.333, True, (None, 520.0), (), "SpinningDiskConfocal", (None, 1.5), (True, False),
        "deconvolution",
    )  # fmt: skip
    image = files.ImageFile(np.zeros((2, 8, 8), "u2"), tuple(map(files.Axis, "CYX")), optics=optics)
    files.write_image(image, tmp_path / name)
    assert files.read_image(tmp_path / name).optics == optics

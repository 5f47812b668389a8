"""EXIF and XMP of a view, as ExifTool reads them."""

import json
import subprocess

import pytest
from PIL import Image
from support import need

XMP = b"""<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
 xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" xmlns:dc="http://purl.org/dc/elements/1.1/"
 xmlns:exif="http://ns.adobe.com/exif/1.0/" xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/"
 xmlns:drone-dji="http://www.dji.com/drone-dji/1.0/" drone-dji:GpsLatitude="51.5"
 GPano:ProjectionType="equirectangular" GPano:PoseHeadingDegrees="200" GPano:PosePitchDegrees="10"
 exif:GPSLatitude="51,30N" exif:FocalLength="13/10" photoshop:City="Leeds">
<dc:subject><rdf:Bag><rdf:li>fish &amp; chips</rdf:li></rdf:Bag></dc:subject>
</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>"""


@pytest.fixture
def convert(cli, tmp_path):
    """Converts a tagged panorama, and returns the tags of the outputs."""
    exif = Image.Exif()
    gps = {1: "N", 2: (51.0, 30.0, 0.0), 16: "T", 17: 200.0}
    exif.update({272: "Box", 34665: {37386: 1.3, 41989: 7}, 34853: gps})
    Image.new("RGB", (128, 64)).save(tmp_path / "in.jpg", exif=exif, xmp=XMP)

    def call(*runs):
        for arguments in runs:
            cli("convert", "in.jpg", *arguments.split())
        names = sorted(path.name for path in tmp_path.glob("o*"))
        command = [need("ExifTool"), "-json", "-n", "-G0", "-EXIF:all", "-XMP:all", *names]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return {tags["SourceFile"]: tags for tags in found}

    return call


def test_focal_length_and_direction_are_true_or_absent(convert):
    found = convert(
        "--yaw 90 --fov 90 --size 30x20 -o o_right.jpg",
        "--yaw -10 --pitch 120 --fov 60 --size 30x20 -o o_behind.tif",
        "--to equirect --yaw 170 -o o_sphere.webp",
        "--to little-planet -o o_planet.png",
        "--to cubemap --faces files --yaw 5 -o oo.jpg",
    )
    expected = {
        "o_right.jpg": (18, 290),
        "o_behind.tif": (31, 10),
        "o_sphere.webp": (None, 10),
        "o_planet.png": (None, None),
        "oo_left.jpg": (18, 115),
        "oo_up.jpg": (18, None),
    }
    keys = "EXIF:FocalLengthIn35mmFormat", "EXIF:GPSImgDirection"
    assert {name: tuple(map(found[name].get, keys)) for name in expected} == expected
    assert not any(key.endswith(":FocalLength") for tags in found.values() for key in tags)
    assert found["o_sphere.webp"]["XMP:PoseHeadingDegrees"] == 10
    assert "XMP:PosePitchDegrees" not in found["o_sphere.webp"]


def test_positions_stay_unless_they_are_unwanted(convert):
    suffixes = "jpg", "png", "tif", "webp"
    found = convert(
        *(f"--to equirect -o o_kept.{suffix}" for suffix in suffixes),
        *(f"--to equirect --no-location -o o_bare.{suffix}" for suffix in suffixes),
    )
    for suffix in suffixes:
        kept, bare = found[f"o_kept.{suffix}"], found[f"o_bare.{suffix}"]
        assert kept["EXIF:GPSLatitude"] == kept["XMP:GPSLatitude"] == 51.5
        assert kept["XMP:City"] == "Leeds"
        assert not [key for key in bare if "gps" in key.lower() or "City" in key]
        assert (bare["EXIF:Model"], bare["XMP:Subject"]) == ("Box", "fish & chips")

"""XMP in stills: what people wrote is carried over, and GPano is written anew."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
# Those that describe the scene and its rights. The others tell of the old pixels, or of the
# programs that made them.
KEPT_SCHEMAS = {
    "http://purl.org/dc/elements/1.1/": "dc",
    "http://ns.adobe.com/xap/1.0/": "xmp",
    "http://ns.adobe.com/xap/1.0/rights/": "xmpRights",
    "http://ns.adobe.com/photoshop/1.0/": "photoshop",
    "http://ns.adobe.com/lightroom/1.0/": "lr",
    "http://iptc.org/std/Iptc4xmpCore/1.0/xmlns/": "Iptc4xmpCore",
    "http://iptc.org/std/Iptc4xmpExt/2008-02-29/": "Iptc4xmpExt",
    "http://ns.adobe.com/exif/1.0/": "exif",
}
OUTDATED = re.compile(
    r"Thumbnails|format|ColorMode|ICCProfile|DocumentAncestors|ImageRegion|Pixel.Dimension"
    r"|ColorSpace|Focal.*|Subject(Area|Location)|GPS(ImgDirection|DestBearing).*|NativeDigest"
)
PLACES = re.compile(r"GPS.*|.*Location.*|City|State|Country.*|coverage")
UNREMARKABLE = {"x", "rdf", "GPano", "tiff", "stEvt", "stRef", "stDim"}
MOST_NAMED = 8
# How XMP announces what phones append to a picture.
ATTACHMENTS = {
    rb"hdrgm:Version|HDRGainMap": "its HDR gain map",
    rb"GImage:Mime": "its second picture",
    rb"GDepth:|Semantic\W+Depth": "its depth map",
    rb"GAudio:": "its sound",
    rb"Camera:(MotionPhoto|MicroVideo)\W+1": "its video",
}
PACKET = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
    f'<rdf:RDF xmlns:rdf="{RDF}">{{}}</rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
)
GPANO = (
    '<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/">{}'
    "</rdf:Description>"
)

for _schema, _prefix in KEPT_SCHEMAS.items():
    ElementTree.register_namespace(_prefix, _schema)


def attachments(xmp: bytes) -> list[str]:
    return [name for pattern, name in ATTACHMENTS.items() if re.search(pattern, xmp)]


def private(xmp: bytes) -> list[str]:
    """The schemas that are not carried over, by their prefixes, as an item for a message."""
    declared = re.findall(r"""xmlns:([\w-]{1,20})=["']([^"']*)""", xmp.decode("ascii", "ignore"))
    prefixes = {prefix for prefix, schema in declared if schema not in KEPT_SCHEMAS}
    named = sorted(prefixes - UNREMARKABLE)[:MOST_NAMED]
    return [f"the XMP of {', '.join(named)}"] if named else []


def packet_for(source: bytes, panorama: dict[str, object], location: bool) -> bytes:
    """With these GPano fields and what stays true of the source's XMP. It is empty without both."""
    body = "".join(f"<GPano:{key}>{value}</GPano:{key}>" for key, value in panorama.items())
    descriptions = (GPANO.format(body) if body else "") + _carried(source, location)
    return PACKET.format(descriptions).encode() if descriptions else b""


def _carried(source: bytes, location: bool) -> str:
    def is_kept(name: str) -> bool:
        schema, _, field = name.removeprefix("{").partition("}")
        is_withheld = OUTDATED.fullmatch(field) or (not location and PLACES.fullmatch(field))
        return schema in KEPT_SCHEMAS and not is_withheld

    kept = Element(f"{{{RDF}}}Description", {f"{{{RDF}}}about": ""})
    # From the first tag to the last, so that no DOCTYPE can declare entities.
    found = re.search(rb"<(\w+:(?:xmpmeta|xapmeta|RDF))\b", source)
    if found is None:
        return ""
    document, closing, _ = source[found.start() :].rpartition(b"</%b>" % found[1])
    try:
        root = ElementTree.fromstring(document + closing)
        for description in [each for top in root.iter(f"{{{RDF}}}RDF") for each in top]:
            kept.attrib |= {key: value for key, value in description.items() if is_kept(key)}
            kept.extend(field for field in description if is_kept(field.tag))
        is_empty = len(kept) == 0 and len(kept.attrib) == 1
        return "" if is_empty else ElementTree.tostring(kept, encoding="unicode")
    except (ElementTree.ParseError, RecursionError):
        return ""

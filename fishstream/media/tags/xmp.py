"""Builds the XMP of a still from the source's descriptive fields and new GPano fields."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
XML = "http://www.w3.org/XML/1998/namespace"
# These schemas describe the scene and its rights. Others describe the source's pixels, or the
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
# Fields of the kept schemas that are false for a reprojected picture.
OUTDATED_FIELDS = re.compile(
    r"Thumbnails|format|ColorMode|ICCProfile|DocumentAncestors|ImageRegion|Pixel.Dimension"
    r"|ColorSpace|Focal.*|Subject(Area|Location)|GPS(ImgDirection|DestBearing).*|NativeDigest"
)
LOCATION_FIELDS = re.compile(r"GPS.*|.*Location.*|City|State|Country.*|coverage")
# Schemas that are dropped without a message.
UNREPORTED_PREFIXES = {"x", "rdf", "GPano", "tiff", "stEvt", "stRef", "stDim"}
MAX_REPORTED_PREFIXES = 8
# The XMP that announces each thing that phones append to a picture.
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


def packet_for(source: bytes, gpano: dict[str, object], location: bool) -> bytes:
    """Return an XMP packet with the `gpano` fields and those of `source` that are still true.

    Without `location`, the fields that name a place are dropped. With no field, it is empty.
    """
    body = "".join(f"<GPano:{key}>{value}</GPano:{key}>" for key, value in gpano.items())
    descriptions = (GPANO.format(body) if body else "") + _kept_description(source, location)
    return PACKET.format(descriptions).encode() if descriptions else b""


def attachments(xmp: bytes) -> list[str]:
    """Name, for a message, the attachments that the XMP announces."""
    return [name for pattern, name in ATTACHMENTS.items() if re.search(pattern, xmp)]


def dropped_schemas(xmp: bytes) -> list[str]:
    """Name the schemas that no output keeps, in a list of at most one item for a message."""
    declared = re.findall(r"""xmlns:([\w-]{1,20})=["']([^"']*)""", xmp.decode("ascii", "ignore"))
    prefixes = {prefix for prefix, schema in declared if schema not in KEPT_SCHEMAS}
    reported = sorted(prefixes - UNREPORTED_PREFIXES)[:MAX_REPORTED_PREFIXES]
    return [f"the XMP of {', '.join(reported)}"] if reported else []


def _kept_description(source: bytes, location: bool) -> str:
    """Return one rdf:Description with the source's kept fields, or nothing if it has none."""

    def is_kept(name: str) -> bool:
        schema, _, field = name.removeprefix("{").partition("}")
        is_withheld = not location and LOCATION_FIELDS.fullmatch(field)
        return schema in KEPT_SCHEMAS and not OUTDATED_FIELDS.fullmatch(field) and not is_withheld

    kept = Element(f"{{{RDF}}}Description", {f"{{{RDF}}}about": ""})
    # Only the root element is parsed, so that no DOCTYPE can declare entities.
    opening = re.search(rb"<(\w+:(?:xmpmeta|xapmeta|RDF))\b", source)
    if opening is None:
        return ""
    document, closing, _ = source[opening.start() :].rpartition(b"</%b>" % opening[1])
    try:
        root = ElementTree.fromstring(document + closing)
        for description in [each for rdf in root.iter(f"{{{RDF}}}RDF") for each in rdf]:
            kept.attrib |= {key: value for key, value in description.items() if is_kept(key)}
            kept.extend(field for field in description if is_kept(field.tag))
        is_empty = len(kept) == 0 and len(kept.attrib) == 1
        return "" if is_empty else _serialize(kept)
    except (ElementTree.ParseError, RecursionError):
        return ""


def _serialize(root: Element) -> str:
    """Return XML in which the kept schemas have their usual prefixes, which readers expect.

    The tree's names are rewritten, since `register_namespace` would change the whole process.
    """
    usual_prefixes = {RDF: "rdf", **KEPT_SCHEMAS}
    prefixes: dict[str, str] = {}

    def prefixed(name: str) -> str:
        if not name.startswith("{"):
            return name
        schema, _, field = name[1:].rpartition("}")
        if schema == XML:  # its prefix needs no declaration
            return f"xml:{field}"
        prefix = prefixes.setdefault(schema, usual_prefixes.get(schema, f"ns{len(prefixes)}"))
        return f"{prefix}:{field}"

    for node in root.iter():
        node.tag = prefixed(node.tag)
        node.attrib = {prefixed(key): value for key, value in node.items()}
    by_prefix = sorted((prefix, schema) for schema, prefix in prefixes.items())
    root.attrib = {f"xmlns:{prefix}": schema for prefix, schema in by_prefix} | root.attrib
    return ElementTree.tostring(root, encoding="unicode")

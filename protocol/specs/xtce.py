"""The downlink packets in XTCE 1.2, for mission-control tools."""

from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from protocol.instrument import FRAME_BINS, GYROS, STRETCH_SAMPLES
from protocol.packets import FRAME_APID, SNAPSHOT_APID

_NAMESPACE = "http://www.omg.org/spec/XTCE/20180204"


class _Field(NamedTuple):
    name: str
    type: str  # a letter for unsigned, signed or float, and the bits
    note: str = ""


_HEADER = [
    _Field("VERSION", "u3"),
    _Field("TYPE", "u1"),
    _Field("SEC_HDR_FLG", "u1"),
    _Field("PKT_APID", "u11", "0x100 + gyroscope for a frame, 0x110 + gyroscope for a snapshot"),
    _Field("SEQ_FLGS", "u2"),
    _Field("SRC_SEQ_CTR", "u14", "INDEX modulo 16384"),
    _Field("PKT_LEN", "u16"),
    _Field("FORMAT_VERSION", "u8"),
    _Field("FLAGS", "u8", "1 for a frame taken with the Hann window"),
    _Field("RUN", "u64", "Names the scenario and seed"),
    _Field("INDEX", "u32", "Counts this gyroscope's packets of this kind"),
    _Field("START_SAMPLE", "u64", "Samples at 2200 Hz since 2005-02-06T07:39:00Z"),
    _Field("ROLL_RAD", "f64", "At the first sample"),
    _Field("ROLL_RATE_HZ", "f64"),
    _Field("CLOCK_WANDER_S", "f32", "The clock's stated rms error"),
    _Field("CLIPPED_SAMPLES", "u16"),
]
_FRAME = [
    *(_Field(f"BIN_{k}", "u16") for k in range(FRAME_BINS)),
    *(_Field(f"{part}_{k}_V", "f32") for k in range(FRAME_BINS) for part in ("REAL", "IMAG")),
]
# One parameter for each sample, since not every tool reads XTCE arrays.
_SNAPSHOT = [_Field(f"COUNT_{k}", "s16") for k in range(STRETCH_SAMPLES)]
_CRC = _Field("CRC", "u32", "CRC-32 (ISO-HDLC, as in zlib) of all the bytes before it")


def xtce_xml() -> str:
    root = Element("SpaceSystem", xmlns=_NAMESPACE, name="GPB")
    SubElement(root, "Header", version="1", validationStatus="Released")
    telemetry = SubElement(root, "TelemetryMetaData")
    fields = [*_HEADER, *_FRAME, *_SNAPSHOT, _CRC]

    types = SubElement(telemetry, "ParameterTypeSet")
    for name in dict.fromkeys(field.type for field in fields):
        if name[0] == "f":
            kind = SubElement(types, "FloatParameterType", name=name, sizeInBits=name[1:])
            SubElement(kind, "FloatDataEncoding", sizeInBits=name[1:], encoding="IEEE754")
        else:
            signed = name[0] == "s"
            kind = SubElement(types, "IntegerParameterType", name=name, signed=str(signed).lower(), sizeInBits=name[1:])
            SubElement(
                kind, "IntegerDataEncoding", sizeInBits=name[1:], encoding="twosComplement" if signed else "unsigned"
            )

    parameters = SubElement(telemetry, "ParameterSet")
    for field in fields:
        parameter = SubElement(parameters, "Parameter", name=field.name, parameterTypeRef=field.type)
        if field.note:
            parameter.set("shortDescription", field.note)

    containers = SubElement(telemetry, "ContainerSet")
    _container(containers, "CCSDSPacket", _HEADER).set("abstract", "true")
    for name, body, apid in (("Frame", _FRAME, FRAME_APID), ("Snapshot", _SNAPSHOT, SNAPSHOT_APID)):
        base = SubElement(_container(containers, name, [*body, _CRC]), "BaseContainer", containerRef="CCSDSPacket")
        comparisons = SubElement(SubElement(base, "RestrictionCriteria"), "ComparisonList")
        for operator, gyro in ((">=", GYROS[0]), ("<=", GYROS[-1])):
            SubElement(
                comparisons, "Comparison", parameterRef="PKT_APID", comparisonOperator=operator, value=str(apid + gyro)
            )
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode") + "\n"


def _container(parent: Element, name: str, fields: list[_Field]) -> Element:
    container = SubElement(parent, "SequenceContainer", name=name)
    entries = SubElement(container, "EntryList")
    for field in fields:
        SubElement(entries, "ParameterRefEntry", parameterRef=field.name)
    return container

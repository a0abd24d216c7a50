"""The downlink packets in XTCE 1.2, for mission-control tools.

The top system has every field as it is sent, in the plain XTCE that any tool reads. The system `Calibrated` inside it
reads the same bits again as a time and as volts.
"""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from protocol.instrument import COUNTS_PER_VOLT, EPOCH, GYROS, SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.packets.layout import CRC, HEADER_BYTES, PACKET_KINDS, PRIMARY_HEADER, SECONDARY_HEADER, Field, StreamKind

_NAMESPACE = "http://www.omg.org/spec/XTCE/20180204"
_HEADER = (*PRIMARY_HEADER, *SECONDARY_HEADER)
_ENCODINGS = {
    "u": ("IntegerDataEncoding", "unsigned"),
    "s": ("IntegerDataEncoding", "twosComplement"),
    "f": ("FloatDataEncoding", "IEEE754_1985"),  # the schema also allows IEEE754, which Yamcs refuses
}


def xtce_xml() -> str:
    root = Element("SpaceSystem", xmlns=_NAMESPACE, name="GPB")
    SubElement(root, "Header", version="1", validationStatus="Released")
    telemetry = SubElement(root, "TelemetryMetaData")
    fields = [*_HEADER, *(field for kind in PACKET_KINDS for field in _body(kind)), CRC]
    _add_types(SubElement(telemetry, "ParameterTypeSet"), fields)
    _add_parameters(SubElement(telemetry, "ParameterSet"), fields)
    _add_containers(SubElement(telemetry, "ContainerSet"))
    _add_calibrated(SubElement(SubElement(root, "SpaceSystem", name="Calibrated"), "TelemetryMetaData"))
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode") + "\n"


def _body(kind: StreamKind) -> list[Field]:
    """Return one field for each number in a packet's body, since not every tool reads XTCE arrays."""
    return [
        part._replace(name=part.name.format(position))
        for array in kind.body
        for position in range(array.length)
        for part in array.parts
    ]


def _type_name(field: Field) -> str:
    return f"{field.type}_{field.unit}" if field.unit else field.type


def _add_types(types: Element, fields: Sequence[Field]) -> None:
    for name, field in {_type_name(field): field for field in fields}.items():
        if field.type.startswith("f"):
            element = SubElement(types, "FloatParameterType", name=name, sizeInBits=str(field.bits))
        else:
            signed = str(field.type.startswith("s")).lower()
            element = SubElement(types, "IntegerParameterType", name=name, signed=signed, sizeInBits=str(field.bits))
        if field.unit:
            _nested(element, "UnitSet", "Unit").text = field.unit
        _add_encoding(element, field)


def _add_encoding(parent: Element, field: Field) -> Element:
    tag, encoding = _ENCODINGS[field.type[0]]
    return SubElement(parent, tag, sizeInBits=str(field.bits), encoding=encoding)


def _add_parameters(parameters: Element, fields: Sequence[Field]) -> None:
    for field in fields:
        parameter = SubElement(parameters, "Parameter", name=field.name.upper(), parameterTypeRef=_type_name(field))
        if field.note:
            parameter.set("shortDescription", field.note)


def _add_containers(containers: Element) -> None:
    _container(containers, "CCSDSPacket", _HEADER).set("abstract", "true")
    for kind in PACKET_KINDS:
        assert kind.apid
        container = _container(containers, kind.name.capitalize(), [*_body(kind), CRC])
        base = SubElement(container, "BaseContainer", containerRef="CCSDSPacket")
        comparisons = _nested(base, "RestrictionCriteria", "ComparisonList")
        for operator, apid in ((">=", kind.apid + GYROS[0]), ("<=", kind.apid + GYROS[-1])):
            SubElement(comparisons, "Comparison", parameterRef="PKT_APID", comparisonOperator=operator, value=str(apid))


def _container(parent: Element, name: str, fields: Sequence[Field]) -> Element:
    container = SubElement(parent, "SequenceContainer", name=name)
    entries = SubElement(container, "EntryList")
    for field in fields:
        SubElement(entries, "ParameterRefEntry", parameterRef=field.name.upper())
    return container


def _add_calibrated(telemetry: Element) -> None:
    types, parameters = SubElement(telemetry, "ParameterTypeSet"), SubElement(telemetry, "ParameterSet")
    place = [field.name for field in _HEADER].index("start_sample")
    time_type = SubElement(types, "AbsoluteTimeParameterType", name="time")
    _add_encoding(SubElement(time_type, "Encoding", units="seconds", scale=repr(1 / SAMPLE_RATE_HZ)), _HEADER[place])
    _nested(time_type, "ReferenceTime", "Epoch").text = EPOCH.strftime("%Y-%m-%dT%H:%M:%SZ")

    volts_type = SubElement(types, "FloatParameterType", name="volts", sizeInBits="64")
    _nested(volts_type, "UnitSet", "Unit").text = "V"
    calibrator = _nested(_add_encoding(volts_type, Field("count", "s16")), "DefaultCalibrator", "PolynomialCalibrator")
    SubElement(calibrator, "Term", exponent="1", coefficient=repr(1 / COUNTS_PER_VOLT))

    time = Field("time", "time", "Of the first sample")
    volts = [Field(f"volts_{k}", "volts") for k in range(STRETCH_SAMPLES)]
    _add_parameters(parameters, [time, *volts])
    containers = SubElement(telemetry, "ContainerSet")
    for kind in PACKET_KINDS:
        name = kind.name.capitalize()
        container = _container(containers, f"Calibrated{name}", [time, *volts] if kind.name == "snapshot" else [time])
        # Each further entry follows the one before it.
        for entry, bit in zip(container[0], (sum(f.bits for f in _HEADER[:place]), 8 * HEADER_BYTES), strict=False):
            location = SubElement(entry, "LocationInContainerInBits", referenceLocation="containerStart")
            SubElement(location, "FixedValue").text = str(bit)
        SubElement(container, "BaseContainer", containerRef=name)


def _nested(parent: Element, outer: str, inner: str) -> Element:
    return SubElement(SubElement(parent, outer), inner)

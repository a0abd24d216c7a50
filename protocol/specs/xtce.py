"""The downlink packets in XTCE 1.2, for mission-control tools."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from protocol.instrument import GYROS
from protocol.packets.layout import CRC, PACKET_KINDS, PRIMARY_HEADER, SECONDARY_HEADER, Field, StreamKind

_NAMESPACE = "http://www.omg.org/spec/XTCE/20180204"
_HEADER = (*PRIMARY_HEADER, *SECONDARY_HEADER)


def xtce_xml() -> str:
    root = Element("SpaceSystem", xmlns=_NAMESPACE, name="GPB")
    SubElement(root, "Header", version="1", validationStatus="Released")
    telemetry = SubElement(root, "TelemetryMetaData")
    fields = [*_HEADER, *(field for kind in PACKET_KINDS for field in _body(kind)), CRC]
    _add_types(SubElement(telemetry, "ParameterTypeSet"), fields)
    _add_parameters(SubElement(telemetry, "ParameterSet"), fields)
    _add_containers(SubElement(telemetry, "ContainerSet"))
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode") + "\n"


def _body(kind: StreamKind) -> list[Field]:
    """One parameter for each number, since not every tool reads XTCE arrays."""
    return [
        part._replace(name=part.name.format(position))
        for array in kind.body
        for position in range(array.length)
        for part in array.parts
    ]


def _add_types(types: Element, fields: Sequence[Field]) -> None:
    for name in dict.fromkeys(field.type for field in fields):
        letter, bits = name[0], name[1:]
        if letter == "f":
            element = SubElement(types, "FloatParameterType", name=name, sizeInBits=bits)
            SubElement(element, "FloatDataEncoding", sizeInBits=bits, encoding="IEEE754")
        else:
            signed, encoding = ("true", "twosComplement") if letter == "s" else ("false", "unsigned")
            element = SubElement(types, "IntegerParameterType", name=name, signed=signed, sizeInBits=bits)
            SubElement(element, "IntegerDataEncoding", sizeInBits=bits, encoding=encoding)


def _add_parameters(parameters: Element, fields: Sequence[Field]) -> None:
    for field in fields:
        parameter = SubElement(parameters, "Parameter", name=field.name.upper(), parameterTypeRef=field.type)
        if field.note:
            parameter.set("shortDescription", field.note)


def _add_containers(containers: Element) -> None:
    _container(containers, "CCSDSPacket", _HEADER).set("abstract", "true")
    for kind in PACKET_KINDS:
        assert kind.apid
        container = _container(containers, kind.name.capitalize(), [*_body(kind), CRC])
        base = SubElement(container, "BaseContainer", containerRef="CCSDSPacket")
        comparisons = SubElement(SubElement(base, "RestrictionCriteria"), "ComparisonList")
        for operator, apid in ((">=", kind.apid + GYROS[0]), ("<=", kind.apid + GYROS[-1])):
            SubElement(comparisons, "Comparison", parameterRef="PKT_APID", comparisonOperator=operator, value=str(apid))


def _container(parent: Element, name: str, fields: Sequence[Field]) -> Element:
    container = SubElement(parent, "SequenceContainer", name=name)
    entries = SubElement(container, "EntryList")
    for field in fields:
        SubElement(entries, "ParameterRefEntry", parameterRef=field.name.upper())
    return container

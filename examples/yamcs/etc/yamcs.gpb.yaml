services:
  - class: org.yamcs.archive.XtceTmRecorder
  - class: org.yamcs.ProcessorCreatorService
    args:
      name: realtime
      type: realtime

dataLinks:
  - name: bridge
    class: org.yamcs.tctm.TcpTmDataLink
    stream: tm_realtime
    host: 127.0.0.1
    port: 10015
    packetInputStreamClassName: org.yamcs.tctm.CcsdsPacketInputStream
    packetInputStreamArgs:
      maxPacketLength: 9000 # a snapshot is 8246 bytes
    # Yamcs files each packet under the wall clock. Its mission time is the parameter /GPB/Calibrated/TIME.
    packetPreprocessorClassName: org.yamcs.tctm.GenericPacketPreprocessor
    packetPreprocessorArgs:
      timestampOffset: -1
      seqCountOffset: 0 # the APID and the sequence count together, which tell apart packets of one instant

mdb:
  - type: xtce
    args:
      file: gpb.xml # from gpb spec xtce

streamConfig:
  tm:
    - name: tm_realtime
      processor: realtime
      rootContainer: /GPB/CCSDSPacket
  event: [events_realtime] # where the link reports its troubles

realtime:
  services:
    - class: org.yamcs.StreamTmPacketProvider
  config:
    subscribeAll: true # so that every parameter has a latest value to ask for

# Run from the folder above this one. docs/mission-control.md has the commands.
services:
  - class: org.yamcs.http.HttpServer
    args:
      address: 127.0.0.1
      port: 8090
dataDir: data
instances:
  - gpb
# Yamcs signs its login tokens with this. The example has no logins, and listens only on this machine.
secretKey: example

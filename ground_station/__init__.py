"""The ground station. A packet flows one way: ingest → archive → analysis → publish. It never sees the truth."""

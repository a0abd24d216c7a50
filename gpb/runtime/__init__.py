"""What the commands need from the operating system: processes, ports, signals, files and logins."""

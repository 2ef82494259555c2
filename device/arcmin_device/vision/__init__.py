"""Frame in, features out. No I/O apart from loading the networks."""

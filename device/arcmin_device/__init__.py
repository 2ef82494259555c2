"""What runs on the board. Internal, apart from the `arcmin-device` command and the wire protocol."""

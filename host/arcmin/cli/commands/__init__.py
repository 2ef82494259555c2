"""One module per command: `arcmin NAME` runs the function `command` of the module NAME."""

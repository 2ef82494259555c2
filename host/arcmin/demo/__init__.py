"""The whole product on a simulated device: calibrate, validate, record."""

Calibration=None

"""Raw frames become readings: pedestals, common mode and noise."""

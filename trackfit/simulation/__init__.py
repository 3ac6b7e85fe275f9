"""A microscopic simulator of strip detectors: from the beam to the clusters that are read out.

It shares the detector's description with the fit, and the formulas for the mean scattering angle
and energy loss. Its tracking and its signals are its own, so it can test the fit's models.

    events      whole events, batch by batch
    beam        the particles, and where they cross the planes
    stepper     their flight through a magnetic field
    layers      their scattering and energy loss
    ionisation  the energy that they leave in a sensor
    sensor      the drift of the charge, and the signals of the strips
    readout     gains, noise, digitisation and clusters
    kernels     the two compiled inner loops
"""

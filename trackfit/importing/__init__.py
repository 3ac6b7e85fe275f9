"""Turns the files of a readout into an events file.

A "reading" is the signal of one strip or pixel in one event. All inputs become one table of
readings, which passes through these stages:

1. `layout/` settles how the input is read: its format, columns, axes, numbering and units.
2. `readers/` turn tables into readings, and `frames/` take the pedestals from raw frames.
3. `channels` and `pixel_map` map the electronics' channels to strips and pixels.
4. `events/` builds events from counters or time stamps, and sorts the readings by them.
5. `samples` reduces a strip's time samples to one, and `codes` turns ADC codes into signals.
6. `clusters/` masks bad strips and clusters the rest. `positions` are clusters already.

`chain` joins the stages. `geometry/` stands apart: it converts other programs' geometry files.
"""

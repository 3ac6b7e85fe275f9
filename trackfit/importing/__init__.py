"""What readouts write becomes an events file, through a chain of stages on one table of readings.

1. `readers/` read any container; `frames/` take the pedestals from raw frames.
2. `channels` maps the electronics' channels to strips.
3. `events/` builds events from counters or time stamps, and sorts the readings by them.
4. `samples` reduces a strip's time samples to one.
5. `codes` turns the codes of an ADC into signals.
6. `clusters/` masks bad strips and clusters the rest. `positions` are clusters already.

`import_raw` joins them. `corryvreckan` converts a geometry file, and stands apart.
"""

"""Settles how the input is read: its format, columns, axes, numbering and units."""

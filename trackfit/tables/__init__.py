"""Tables in any container: text, Parquet, HDF5 or ROOT, however a program or a person saved them.

`containers.open_tables` gives a file's tables, and `numeric.read_numeric_table` reads a small table
of numbers whole. Nothing here knows what the columns mean.
"""

"""Readings become clusters: polarity, masks, cuts and windows."""

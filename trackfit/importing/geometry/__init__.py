"""Converts the geometry files of Corryvreckan and Allpix Squared into detector files."""

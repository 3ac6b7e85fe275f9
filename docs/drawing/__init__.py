"""The code behind the manual's pictures. `docs/make_pictures.py` runs it."""

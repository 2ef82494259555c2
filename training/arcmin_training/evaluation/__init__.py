"""Measures the tracker: on the papers' images, on moved real frames and on labelled stills."""

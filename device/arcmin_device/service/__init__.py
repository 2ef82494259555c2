"""The `arcmin-device` program.

Three threads: capture (camera, tracker, sample out), link (all peers, clock, TTL) and control, which does
whatever may be slow (opening the camera, changing the tracker, previews, the disk).
"""

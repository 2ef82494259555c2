"""Offline tracking of videos and image folders."""

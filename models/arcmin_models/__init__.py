"""The shipped networks: NAME.tflite (int8), NAME.npz (float weights) and NAME.json (its card)."""

from pathlib import Path

FOLDER = Path(__file__).parent

"""Synthetic images, networks, training and quantization. The only importer of TensorFlow."""

import os

# TensorFlow reads these when it is first imported.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # 1.6 times faster on these small convolutions
os.environ.setdefault("KERAS_BACKEND", "tensorflow")

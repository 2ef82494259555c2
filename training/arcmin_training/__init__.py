"""Synthetic images, networks, training and quantization. The only importer of TensorFlow."""

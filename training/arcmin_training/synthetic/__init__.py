"""Seeded synthetic images, made on the fly. Nothing here needs TensorFlow or a real image."""

"""A small U-Net that takes any size divisible by 16, also after conversion to TFLite."""

from typing import Any

import keras
import tensorflow as tf


class DepthToSpace(keras.layers.Layer):
    """Upsampling whose output size is not written into the converted graph."""

    def call(self, maps: Any) -> Any:
        return tf.nn.depth_to_space(maps, 2)


def unet(outputs: int, widths: tuple[int, ...] = (8, 24, 32, 48)) -> Any:
    """Logits at the input's resolution. `widths` are the channels at a half, a quarter, ... of it."""
    layers = keras.layers

    def convolve(maps: Any, channels: int, kernel: int = 3, stride: int = 1) -> Any:
        maps = layers.Conv2D(channels, kernel, stride, "same", use_bias=False)(maps)
        return layers.ReLU()(layers.BatchNormalization(momentum=0.95)(maps))

    source = keras.Input((None, None, 1))
    maps, skips = source, []
    for level, width in enumerate(widths):
        maps = convolve(convolve(maps, 16 if level == 0 else width, 4 if level == 0 else 3, 2), width)
        skips.append(maps)
    maps = convolve(skips.pop(), widths[-1])
    for skip in reversed(skips):
        width = skip.shape[-1]
        maps = convolve(
            layers.Add()([DepthToSpace()(layers.Conv2D(4 * width, 1)(maps)), skip]), max(width, 16)
        )
    logits = layers.Conv2D(4 * outputs, 1, bias_initializer=keras.initializers.Constant(-3))(maps)
    return keras.Model(source, DepthToSpace()(logits))


def segmentation_loss(logits: Any, masks: Any) -> Any:
    """Cross-entropy plus Dice per image, so that a tiny object counts as much as a large one."""
    entropy = tf.nn.sigmoid_cross_entropy_with_logits(masks, logits)
    chances = tf.sigmoid(logits)
    area = tf.reduce_sum(masks, (1, 2))
    dice = tf.reduce_sum((chances - masks) ** 2, (1, 2)) / (tf.reduce_sum(chances**2 + masks**2, (1, 2)) + 4)
    too_large = tf.reduce_mean(tf.nn.relu(tf.abs(logits) - 10) ** 2)  # a wide range would make int8 coarse
    return tf.reduce_mean(dice + 0.5 * tf.reduce_sum(entropy, (1, 2)) / (area + 150)) + 0.002 * too_large

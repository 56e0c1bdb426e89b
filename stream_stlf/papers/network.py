"""A multilayer perceptron: tanh neurons, and a linear output layer.

`sizes` counts the inputs and then each layer's neurons. The weights are one flat array: layer by layer, a row for each
neuron of its input weights and its bias. They work on unscaled inputs and outputs; training folds its scaling in.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.numeric.kernels import copy_into, dot, inlined, kernel, tanh


def weight_count(sizes: Integers) -> int:
    """The number of weights and biases in a network with layers of these `sizes`.

    >>> weight_count(np.array([6, 1, 1])), weight_count(np.array([13, 27, 2]))
    (9, 434)
    """
    return int((sizes[:-1] + 1) @ sizes[1:])


@inlined
def propagate(weights: Doubles, sizes: Integers, signals: Doubles) -> None:
    """`signals` starts with the inputs. Fill the rest with each layer's outputs, so that it ends with the network's."""
    at = below = 0
    for layer in range(1, len(sizes)):
        width = sizes[layer - 1]
        inputs, outputs = signals[below : below + width], signals[below + width :]
        for neuron in range(sizes[layer]):
            total = dot(inputs, weights[at:]) + weights[at + width]
            outputs[neuron] = tanh(total) if layer < len(sizes) - 1 else total
            at += width + 1
        below += width


@kernel
def respond(weights: Doubles, sizes: Integers, inputs: Doubles) -> Doubles:
    """A row of outputs for each row of `inputs`."""
    signals, outputs = np.empty(sizes.sum()), np.empty((len(inputs), sizes[-1]))
    for row in range(len(inputs)):
        copy_into(signals[: sizes[0]], inputs[row])
        propagate(weights, sizes, signals)
        copy_into(outputs[row], signals[len(signals) - sizes[-1] :])
    return outputs

"""The optimiser that trains the networks: AdamW, with Muon for convolution kernels."""

import math
from typing import Any

from airpool.support import frameworks

_MOMENTUM = 0.9
_QUINTIC = (3.4445, -4.775, 2.0315)  # Jordan et al. (2024): steep at zero, and near 1 above it
_ITERATIONS = 4
_UPDATE_RMS = 0.2  # about AdamW's, so that both take one learning rate


class Optimiser:
    """An optimiser that uses Muon for the convolution kernels listed in `orthogonal`, and AdamW for
    all other weights.

    The learning rate follows a cosine schedule with a warm-up. Keras's own Muon leaves convolutions
    out.
    """

    def __init__(
        self, trained: list[Any], orthogonal: list[Any], peak_rate: float, decay: float, steps: int
    ) -> None:
        tf, keras = frameworks.tensorflow(), frameworks.keras()
        self.trained, self._decay = trained, decay
        self._rate = keras.optimizers.schedules.CosineDecay(
            peak_rate / 10, steps - steps // 20, warmup_target=peak_rate, warmup_steps=steps // 20
        )
        self._adam = keras.optimizers.AdamW(self._rate, weight_decay=decay)
        self._adam.build(trained)
        self._momenta = {id(kernel): tf.Variable(tf.zeros(kernel.shape)) for kernel in orthogonal}
        self.state = [*self._adam.variables, *self._momenta.values()]

    def apply(self, gradients: list[Any]) -> None:
        """Update the trained weights by one optimiser step, given their gradients."""
        rate, others = self._rate(self._adam.iterations), []
        for gradient, variable in zip(gradients, self.trained, strict=True):
            if (momentum := self._momenta.get(id(variable))) is None:
                others.append((gradient, variable))
                continue
            momentum.assign(_MOMENTUM * momentum + gradient)
            direction = orthogonalised(gradient + _MOMENTUM * momentum)
            variable.assign(variable * (1 - rate * self._decay) - rate * direction)
        self._adam.apply_gradients(others)


def orthogonalised(kernel: Any) -> Any:
    """Return a convolution kernel's update with its singular values made about equal, as the Muon
    optimiser needs.

    Newton–Schulz iteration acts on it as a matrix [inputs, filters]. The result has the kernel's
    shape, and an RMS of about 0.2.
    """
    tf, (a, b, c) = frameworks.tensorflow(), _QUINTIC
    x = tf.transpose(tf.reshape(kernel, (-1, kernel.shape[-1])))
    x /= tf.norm(x) + 1e-7
    for _ in range(_ITERATIONS):
        gram = tf.matmul(x, x, transpose_b=True)
        x = a * x + (b * gram + c * gram @ gram) @ x
    return tf.reshape(tf.transpose(x), kernel.shape) * _UPDATE_RMS * math.sqrt(max(x.shape))

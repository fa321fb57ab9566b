"""Training an MVCNN, with a validation split, checkpoints and seeds."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.data.leakage import leak_warnings
from airpool.inference.data.views import Pixels, ViewSet, draw_share, evenly_spaced
from airpool.inference.networks import models
from airpool.inference.networks.augmentation import distorted, some_views
from airpool.inference.networks.checkpoint import Checkpoint, Epoch
from airpool.inference.networks.fine_tuning import fine_tune_server
from airpool.inference.networks.optimiser import Optimiser
from airpool.pooling.functions import Pooling
from airpool.support import frameworks
from airpool.support.arraytypes import Indices
from airpool.support.errors import InputError
from airpool.support.files import read_json, replacing, write_json

FORMAT_VERSION = 1
_CACHE_BYTES = 2 * 2**30
_ALL_VIEWS_SHARE = 0.15  # of the epochs, at the end
_EARLY_VIEWS = 4
_CARD_TYPES = {
    "sensors": int,
    "classes": list,
    "size": int,
    "feature_channels": int,
    "validation_objects": list,
}
_SETTING_TYPES = {"seed": int, "pooling": str}


@dataclass(frozen=True)
class TrainingSettings:
    """The options of `airpool train`."""

    backbone: str = "compact"
    pooling: str = "max"
    alpha: float = 2.0  # exponent of hybrid pooling
    sensors: int | None = None
    epochs: int = 30
    batch: int = 32
    learning_rate: float | None = None
    validation_share: float = 0.1
    augment: bool = True
    seed: int = 1
    weights: str | None = None
    air_snr_db: float | None = None  # fine-tune the server on AirPooled features at this SNR
    air_alpha: float | None = None
    balance: bool = True  # classes weigh equally in the loss, or else objects do


@frameworks.restoring_random_state()
def train(
    data: ViewSet,
    settings: TrainingSettings,
    out: Path,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
    on_warning: Callable[[str], None] = warnings.warn,
) -> dict[str, Any]:
    """Train a multi-view network on a data set, and save it in the folder `out`.

    The files are sensor.keras, server.keras and model.json, whose content is returned.

    Early epochs pool a few random views of each object, which is faster and acts as dropout; the
    last ones pool all, and of those the epoch of least validation loss is kept. Test objects are
    scored once, after that choice. `on_warning` is told, before the first epoch, of any test
    objects that are also trained on.

    TensorFlow's and Keras's own global seeds stay set, as they have no public way to be restored.
    """
    if (out / "model.json").exists():
        raise InputError(f"{out}: already holds a model; choose another --out, or remove it")
    if len(np.unique(data.labels)) < 2:
        raise InputError(
            f"all objects are of the class '{data.classes[data.labels[0]]}', so there is nothing "
            "to learn; for pictures, give the folder that holds the class folders"
        )
    data = data.with_split(settings.seed)
    fitted, validation = data.objects_in("train"), data.objects_in("val")
    if len(validation) == 0:
        validation = draw_share(
            fitted, data.names, data.labels, settings.validation_share, f"val {settings.seed}"
        )
        fitted = np.setdiff1d(fitted, validation)
    if len(fitted) == 0 or len(validation) == 0:
        raise InputError("the data set needs two or more training objects in at least one class")
    started = time.monotonic()
    trainer = _Trainer(data, settings, fitted)
    identity = asdict(settings)
    if settings.balance:  # Older checkpoints have no such key, and were balanced.
        del identity["balance"]
    checkpoint = Checkpoint(out, trainer.state, identity, data)
    history, best = checkpoint.resume()
    for warning in leak_warnings(data, trainer.all_pixels()):
        on_warning(warning)
    for number in range(len(history), settings.epochs):
        loss = trainer.run_epoch(number)
        history.append(Epoch(number + 1, loss, *trainer.evaluate(validation)))
        candidates = history[trainer.early_epochs :]
        if candidates and min(candidates, key=lambda epoch: epoch.validation_loss) is history[-1]:
            best = [variable.numpy() for variable in trainer.weights]
        checkpoint.save(history, best)
        on_epoch(history[-1])
    for variable, value in zip(trainer.weights, best, strict=True):
        variable.assign(value)
    chosen = min(history[trainer.early_epochs :], key=lambda epoch: epoch.validation_loss)
    air = None if settings.air_snr_db is None else trainer.fine_tune(validation)
    test = data.objects_in("test")
    card = {
        "format_version": FORMAT_VERSION,
        "settings": asdict(settings),
        "sensors": trainer.sensors,
        "classes": list(data.classes),
        "size": int(trainer.sensor.output_shape[-1]),
        "feature_channels": int(trainer.sensor.layers[-2].output.shape[-1]),
        "chosen_epoch": chosen.number,
        "validation_accuracy": chosen.validation_accuracy,
        "air_validation_accuracy": air,
        "test_accuracy": trainer.evaluate(test)[0] if len(test) else None,
        "training_s": round(time.monotonic() - started),
        "validation_objects": data.names[validation].tolist(),
        "history": [asdict(epoch) for epoch in history],
    }
    for name, network in (("sensor", trainer.sensor), ("server", trainer.server)):
        with replacing(out / f"{name}.keras") as partial:
            network.save(partial)
    write_json(out / "model.json", card)
    checkpoint.path.unlink()
    return card


def read_card(model_dir: Path) -> dict[str, Any]:
    """Read and check model.json, which describes the trained model in a folder."""
    if not (model_dir / "model.json").is_file():
        raise InputError(f"{model_dir}: holds no model.json; give the folder that `train` wrote")
    card = read_json(model_dir / "model.json", FORMAT_VERSION)
    for source, needed in ((card, _CARD_TYPES), (card.get("settings"), _SETTING_TYPES)):
        for key, kind in needed.items():
            if not isinstance(source, dict) or not isinstance(source.get(key), kind):
                raise InputError(f"{model_dir / 'model.json'}: '{key}' is missing or damaged")
    return card


class _Trainer:
    """The sensor and server networks while they are trained, with their optimiser and data."""

    def __init__(self, data: ViewSet, settings: TrainingSettings, fitted: Indices) -> None:
        """Build new networks and their optimiser, to be trained on the objects in `fitted`.

        The pictures are read into memory if they fit, and rare classes get more weight if the
        settings ask for balance.
        """
        self._data, self._settings, self._fitted = data, settings, fitted
        self.sensors = len(evenly_spaced(data.view_count, settings.sensors or data.view_count))
        self.early_epochs = settings.epochs - math.ceil(_ALL_VIEWS_SHARE * settings.epochs)
        self._shape = models.INPUT_SHAPES[settings.backbone]
        self._cache: Pixels | None = None
        if len(data.names) * self.sensors * math.prod(self._shape) <= _CACHE_BYTES:
            self._cache = data.read(np.arange(len(data.names)), self.sensors, self._shape)
        counts = np.bincount(data.labels[fitted], minlength=len(data.classes))
        self._class_weight = len(fitted) / (np.count_nonzero(counts) * np.maximum(counts, 1))
        if not settings.balance:
            self._class_weight[:] = 1

        tf, keras = frameworks.tensorflow(), frameworks.keras()
        keras.utils.set_random_seed(settings.seed)
        self.sensor = models.sensor_network(settings.backbone)
        if settings.weights:
            models.load_pretrained(self.sensor, Path(settings.weights))
        self.server = models.server_network(
            settings.backbone, self.sensor.output_shape[-1], len(data.classes)
        )
        compact = settings.backbone == "compact"
        kernels = [each for each in self.sensor.trainable_variables if each.ndim == 4]
        self._optimiser = Optimiser(
            self.sensor.trainable_variables + self.server.trainable_variables,
            orthogonal=kernels[1:] if compact else [],
            peak_rate=settings.learning_rate or (5e-3 if compact else 5e-5),
            decay=0.1 if compact else 0.05,
            steps=settings.epochs * math.ceil(len(fitted) / settings.batch),
        )
        self.weights = self.sensor.weights + self.server.weights
        self.state = self.sensor.variables + self.server.variables + self._optimiser.state
        self._step = tf.function(self._descend)
        self._predict = tf.function(lambda pixels: self._scores(pixels, training=False))

    def run_epoch(self, number: int) -> float:
        """Train the networks for one epoch, and return the mean loss."""
        rng = np.random.default_rng([self._settings.seed, number])
        losses = []
        for objects, pixels in self._batches(rng.permutation(self._fitted)):
            if number < self.early_epochs and self.sensors > _EARLY_VIEWS:
                pixels = some_views(pixels, _EARLY_VIEWS, rng)
            if self._settings.augment:
                pixels = distorted(pixels, rng)
            labels = self._data.labels[objects]
            loss = self._step(pixels, labels, self._class_weight[labels].astype(np.float32))
            losses.append(float(loss))
        if not np.isfinite(losses).all():
            raise InputError("training diverged; lower --learning-rate")
        return float(np.mean(losses))

    def evaluate(self, objects: Indices) -> tuple[float, float]:
        """Return the networks' accuracy on these objects, and their cross-entropy with classes
        weighted as in training."""
        scores = np.concatenate([self._predict(pixels) for _, pixels in self._batches(objects)])
        labels = self._data.labels[objects]
        loss = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(labels)), labels]
        return (
            float(np.mean(scores.argmax(axis=1) == labels)),
            float(np.average(loss, weights=self._class_weight[labels])),
        )

    def fine_tune(self, validation: Indices) -> dict[str, float]:
        """Fine-tune the server on noisy AirPooled features, and return α and the validation
        accuracy before and after."""

        def features(objects: Indices) -> tuple[NDArray[Any], Indices]:
            """Return these objects' features [objects, sensors, N] and their labels."""
            batches = [
                np.reshape(
                    self.sensor(pixels.reshape(-1, *self._shape).astype(np.float32)),
                    (*pixels.shape[:2], -1),
                )
                for _, pixels in self._batches(objects)
            ]
            return np.concatenate(batches), self._data.labels[objects]

        settings, rng = self._settings, np.random.default_rng(self._settings.seed)
        assert settings.air_snr_db is not None
        most = max(2, _CACHE_BYTES // (8 * self.sensors * self.sensor.output_shape[-1]))
        return fine_tune_server(
            self.server,
            features(rng.permutation(self._fitted)[:most]),
            features(rng.permutation(validation)[:most]),
            Pooling(settings.pooling, settings.alpha if settings.pooling == "hybrid" else 1.0),
            10 ** (settings.air_snr_db / 10),
            settings.air_alpha,
            rng,
        )

    def all_pixels(self) -> Iterator[Pixels]:
        """Yield every object's views in order and in batches, as the network is given them."""
        return (pixels for _, pixels in self._batches(np.arange(len(self._data.names))))

    def _batches(self, objects: Indices) -> Iterator[tuple[Indices, Pixels]]:
        """Yield these objects in batches, each as their indices and the pixels of their views."""
        for start in range(0, len(objects), self._settings.batch):
            batch = objects[start : start + self._settings.batch]
            if self._cache is None:
                yield batch, self._data.read(batch, self.sensors, self._shape)
            else:
                yield batch, self._cache[batch]

    def _scores(self, pixels: Any, training: bool) -> Any:
        """Return class scores for a batch of objects: extract each view's features, pool them, and
        classify the result."""
        tf = frameworks.tensorflow()
        images = tf.cast(tf.reshape(pixels, (-1, *self._shape)), tf.float32)
        features = tf.reshape(self.sensor(images, training=training), (*pixels.shape[:2], -1))
        if self._settings.pooling == "max":
            pooled = tf.reduce_max(features, axis=1)
        elif self._settings.pooling == "average":
            pooled = tf.reduce_mean(features, axis=1)
        else:  # the power mean, scaled by the maximum so that no power overflows
            alpha = self._settings.alpha
            peak = tf.stop_gradient(tf.reduce_max(features, axis=1)) + 1e-6
            powers = ((features + 1e-6) / peak[:, None]) ** alpha
            pooled = peak * tf.reduce_mean(powers, axis=1) ** (1 / alpha)
        return self.server(pooled, training=training)

    def _descend(self, pixels: Any, labels: Any, weights: Any) -> Any:
        """Take one gradient step on a batch of training objects, and return its weighted loss."""
        tf, keras = frameworks.tensorflow(), frameworks.keras()
        with tf.GradientTape() as tape:
            losses = keras.losses.categorical_crossentropy(
                tf.one_hot(labels, len(self._data.classes)),
                self._scores(pixels, training=True),
                from_logits=True,
                label_smoothing=0.05,
            )
            loss = tf.reduce_mean(weights * losses)
        self._optimiser.apply(tape.gradient(loss, self._optimiser.trained))
        return loss

"""Local decisions: each sensor classifies its own view, and only votes or scores are sent."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import softmax

from airpool.mac.analog.scheme import Analog
from airpool.mac.coding.chain import Chain
from airpool.mac.coding.transform import Transform
from airpool.mac.context import Context
from airpool.mac.digital.scheme import Digital
from airpool.mac.energy.scheme import Energy
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.scheme import FEEDBACK_BITS, PILOT_SYMBOLS, TARGET_BLERS, Scheme
from airpool.pooling.disagreement import as_logits
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import NEAR_ZERO
from airpool.pooling.task import Task, thinned
from airpool.support.arraytypes import Features
from airpool.support.errors import InputError
from airpool.support.plugins import SearchSpace
from airpool.support.settings import setting

_BALLOT_OBJECTS, _EXAMPLE_VALUES = 256, 2**22
_MOST_REPEATS = 64
_TIE_BREAK = 1e-6  # far under one sensor's share of the votes


class Vote(Scheme):
    """Each sensor runs the server's classifier on its own view, and the server fuses their votes or
    scores (schemes.md). It has an accuracy and an agreement, but no MSE."""

    kind = "vote"
    returns_scores = _takes_signed_maximum = True

    fusion: Literal["majority", "scores"] = setting(
        "majority", "Each sensor sends its best class, or its probability of every class."
    )
    link: Literal["digital", "energy", "analog"] = setting(
        "digital", "The family that carries them. The last two add them up over the air."
    )
    bits: int = setting(3, "Digital `scores`: quantiser bits for each class.", ge=1, le=16)
    access: Literal["scheduled", "grant-free"] = setting("grant-free", "Digital: as for that kind.")
    target_bler: float = setting(0.01, "Grant-free: as for the digital kind.", ge=0.001, le=0.5)
    repeats: int | None = setting(
        None,
        "Over the air: times that each class is sent. Unset: as often as fits one OFDM symbol.",
        ge=1,
        le=_MOST_REPEATS,
    )

    @model_validator(mode="after")
    def _fits_its_link(self) -> Self:
        """Refuse a transform, since no features are sent, and senders that nobody could tell."""
        by_channel = self.senders is not None and self.select_by == "channel"
        if by_channel and (self.link, self.access) == ("digital", "grant-free"):
            raise ValueError(
                'select_by = "channel" needs a grant to tell the sensors; set access = "scheduled"'
            )
        if self.source_coding and self.source_coding.kind != "none":
            raise ValueError("a vote sends no features, so it takes no transform; remove that")
        return self

    def search_space(self, sensors: int) -> SearchSpace:
        def if_digital(values: Sequence[Any], keys: Mapping[str, Any], **more: str) -> Any:
            applies = all(keys[key] == value for key, value in (more | {"link": "digital"}).items())
            return values if applies else ()

        space: SearchSpace = {
            "link": ["energy", "digital", "analog"],
            "fusion": ["majority", "scores"],
            "bits": functools.partial(if_digital, [2, 3, 4], fusion="scores"),
            "target_bler": functools.partial(if_digital, TARGET_BLERS, access="grant-free"),
            "csi.pilot_symbols": lambda keys: PILOT_SYMBOLS * (keys["link"] == "analog"),
            "csi.feedback_bits": lambda keys: FEEDBACK_BITS * (keys["link"] == "analog"),
            "repeats": lambda keys: () if keys["link"] == "digital" else [None, 32, 64],
        }
        return space | super().search_space(sensors)

    def _first_guesses(self, sensors: int) -> list[dict[str, Any]]:
        lean = {"fusion": "scores", "csi.pilot_symbols": 1, "csi.feedback_bits": 4}
        return [lean | {"link": link} for link in ("energy", "digital", "analog")]

    def fit(self, context: Context) -> None:
        """Fit the map that makes a view look like a pooled vector, and the link for the ballots.

        The classifier was trained on pooled vectors, so each view is first moved to their mean and
        scaled to their variance.
        """
        task = self._task = context.task
        if task.classifier is None:
            raise InputError("a vote needs a classifier; set source.server")
        examples = thinned(task.sample, _EXAMPLE_VALUES)
        terms = task.pooling.terms(examples)
        self._usual = terms.mean(axis=0 if task.pooling.sensors_differ else (0, 1), dtype=float)
        spread = np.mean(np.square(terms - self._usual.astype("f"), dtype=float))
        self._gain = np.sqrt(task.pooled.var(axis=0, dtype=float).mean() / max(spread, NEAR_ZERO))
        ballots = self._ballots(examples)
        # The link must serve every class alike, however rare it is among the calibration objects.
        ballots = np.resize(ballots, (max(_BALLOT_OBJECTS, len(ballots)), *ballots.shape[1:]))
        ballots = np.array([own[:, context.rng.permutation(own.shape[1])] for own in ballots])
        of_ballots = Task(
            Pooling("average"), ballots, np.positive, is_draft=task.is_draft, is_compressed=True
        )
        self._report_model(context)
        for key in self._idle_keys():
            context.note(f"Its key {key} has no effect with this link, fusion and access.")
        carrier = self._carrier(ballots.shape[2], context.subcarriers)
        self._chain = Chain(carrier, context._of_task(of_ballots))
        context.report(features_sent=0)

    def _idle_keys(self) -> list[str]:
        """List the keys that differ from their defaults, but belong to another kind of vote."""
        is_digital = self.link == "digital"
        applies = {
            "bits": is_digital and self.fusion == "scores",
            "access": is_digital,
            "target_bler": is_digital and self.access == "grant-free",
            "repeats": not is_digital,
        }
        return [key for key in self.model_dump(exclude_defaults=True) if not applies.get(key, True)]

    def _report_model(self, context: Context) -> None:
        """Count the classifier as each sensor's cost, and say so."""
        text = "It puts the server's model on every sensor"
        if costs := getattr(context.classifier, "costs", None):
            context.deploy(costs[0] + context.size + 1, costs[1] + context.size)
            context.note(f"{text}, and setup_ms counts its broadcast.")
        else:
            context.note(f"{text}. That model's size is not known, so setup_ms leaves it out.")

    def _carrier(self, classes: int, subcarriers: int) -> Scheme:
        """Return the scheme that averages the sensors' ballots of so many `classes`."""
        keys = self.model_dump(include={"senders", "select_by"})
        if self.link == "digital":
            keys |= {"access": self.access, "bits": self.bits}
            is_granted = self.access == "scheduled"
            keys |= (
                {"power_control": "equalised"} if is_granted else {"target_bler": self.target_bler}
            )
            if self.fusion == "majority":
                keys |= {"bits": 1, "source_coding": _ClassNumber(classes=classes)}
            return Digital(**keys)
        keys["repeats"] = self.repeats or min(max(subcarriers // classes, 1), _MOST_REPEATS)
        return Energy(**keys) if self.link == "energy" else Analog(**keys, design="tuned")

    def _ballots(self, features: Features) -> Features:
        """Classify each view of features [rounds, sensors, N], and return what the sensors send
        [rounds, sensors, classes]: a one for the best class, or each class's probability."""
        task = self._task
        assert task.classifier is not None
        views = (task.pooling.terms(features) - self._usual.astype("f")) * np.float32(self._gain)
        scores = np.asarray(task.classifier((views + task.fill).reshape(-1, task.size)), float)
        scores = scores.reshape(*features.shape[:2], -1)
        if self.fusion == "majority":
            return np.asarray(np.equal.outer(scores.argmax(axis=2), range(scores.shape[2])), "f")
        return np.asarray(softmax(as_logits(scores), axis=2), np.float32)

    @property
    def batch_rounds(self) -> int:
        return self._chain.batch_rounds

    def _choose_senders(self, frames: FrameBatch) -> None:
        self._chain.scheme._choose_senders(frames)

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Features:
        """Send the sensors' ballots, and return their mean [rounds, classes] as it reached the
        server. Ties are broken at random."""
        shares = self._chain.run(self._ballots(features), frames, rngs)
        ties = np.array([rng.random(shares.shape[1], "f") for rng in rngs])
        return np.asarray(shares + _TIE_BREAK * ties)


class _ClassNumber(Transform):
    """The binary digits of a vote's class, which is all that a digital link needs to send."""

    classes: int

    def encode(self, features: Features) -> Any:
        return features.argmax(axis=-1)[..., None] >> np.arange((self.classes - 1).bit_length()) & 1

    def decode_each(self, codes: Features) -> Any:
        """Return a vote [..., classes] from its digits. A number beyond the classes is no vote."""
        return np.equal.outer(np.rint(codes) @ 2 ** np.arange(codes.shape[-1]), range(self.classes))


_ClassNumber.kind = "class number"  # It is set afterwards, so that no scenario can name it.

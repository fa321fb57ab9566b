"""What a comparison says in words beside its numbers: causes, warnings and notes."""

from collections.abc import Iterable, Iterator

from airpool.simulation.comparison.search import CANDIDATES
from airpool.simulation.comparison.space import described
from airpool.simulation.comparison.survey import Survey
from airpool.simulation.comparison.target import USUAL_MSE_SHARE, Target
from airpool.simulation.comparison.trials import ENDS, Measurement
from airpool.simulation.comparison.verdict import amount
from airpool.simulation.running.study import Study


def what_it_scored(survey: Survey) -> str:
    """Say what a scheme's recommended setting did on the scored objects, as a sentence's end."""
    flaw = survey.chosen.flaw
    return f"scored {_figures(survey.chosen, survey.search.target)}" + f", {flaw}" * bool(flaw)


def _figures(found: Measurement, target: Target) -> str:
    """Put a scored setting's measure and cost in words, such as "97 % agreement in 0.2 ms"."""
    return f"{target.shown(found.scored[target.measure])} {amount(found.cost, target.cost)}"


def shortfall(survey: Survey) -> str:
    """Say why a scheme's curve does not reach the target, as a sentence that follows its name."""
    search, target = survey.search, survey.search.target
    if not survey.usable:
        return "every setting that was scored is over the power budget"
    best = min(survey.usable.values(), key=lambda each: each.counted_loss)
    gave = _figures(best, target)
    if best.counted_loss <= target.allowed:
        return f"one setting scored {gave}, but its neighbours on the curve show that to be luck"
    if any(own.flaw and own.loss <= target.allowed for own in search.tried.values()):
        return f"it met the target only over the power budget, and within it scored at best {gave}"
    if search.tried[search.chosen].loss <= target.allowed:
        return f"it met the target on the calibration objects, but scored at best {gave}"
    if len(search.space.settings) == 1:
        return f"the scenario leaves it only one setting, which scored {gave}"
    return f"none of the settings that were tried met the target, and the best scored {gave}"


def warnings(study: Study, point: int, surveys: Iterable[Survey]) -> Iterator[str]:
    """Yield the warnings about one sweep point of a comparison, and about each of its schemes."""
    for survey in surveys:
        needed, calibrating = (
            survey.search.target.fewest_objects,
            len(study.source(point).calibration),
        )
        if calibrating < needed:
            yield (
                f"{calibrating} calibration objects are too few for this target, which needs about "
                f"{needed}, so the settings that were found may be far from the best."
            )
        if survey.objects < needed:
            yield (
                f"{survey.objects} scored objects are too few to measure this target, which "
                f"needs about {needed}, so the intervals are wide."
            )
        yield from (f"{survey.search.name}: {text}" for text in _doubts(survey))


def _doubts(survey: Survey) -> Iterator[str]:
    """Yield the warnings about one scheme's search and its recommended setting."""
    search, target = survey.search, survey.search.target
    if refused := [own.flaw for own in search.tried.values() if own.flaw.startswith("refused")]:
        yield f"{len(refused)} of its candidates did not run. The first was {refused[0]}"
    if search.was_cut_short:
        yield f"with under {CANDIDATES} candidates, its best settings may well have been missed."
    if survey.unresolved_from is not None:
        yield (
            "no setting was scored close to where its curve crosses the target, so its cost there "
            "is only an upper bound, and its interval reaches far down. Raise the candidates."
        )
    meeting = [n for n, own in survey.usable.items() if own.counted_loss <= target.allowed]
    at_best = min(target.as_loss(survey.chosen.scored[target.measure + end]) for end in ENDS)
    if search.tried[search.chosen].loss > target.allowed and not meeting:
        yield (
            "no setting met the target. It may lie beyond the values that are searched, so try "
            "stating a key such as repeats."
        )
    elif search.tried[search.chosen].loss <= target.allowed < at_best:
        better = described(search.space.keys_at(meeting[0])) if meeting else ""
        yield (
            "its recommended setting clearly misses the target on the scored objects. The "
            "calibration objects were easier than those, by chance or because the classifier was "
            "trained on them."
            + f" The cheapest scored setting that met the target has {better}."
            * bool(better)
        )


def notes(target: Target, surveys: Iterable[Survey]) -> Iterator[str]:
    """Yield the notes on how one sweep point was compared."""
    if target.value is None:
        yield (
            f"With no classifier, the target is an MSE of {100 * USUAL_MSE_SHARE:g} % of the "
            "pooled values' variance."
        )
    if target.measure == "accuracy_loss":
        yield (
            "Calibration objects have no labels, so a recommended setting counts each changed "
            "class as lost. The verdict uses the scored objects' labels."
        )
    for survey in surveys:
        if stated := survey.search.space.stated:
            yield f"{survey.search.name}: the scenario fixes {', '.join(stated)}."

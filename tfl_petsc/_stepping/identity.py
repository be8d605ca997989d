"""A model's fingerprint, by which a checkpoint refuses any other.

It describes what the user gave, and nothing that a scheme makes of it. docs/checkpoints.md has the rules.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._arrays import Array
from .._grid.exterior import Exterior
from .._operators.assembly import Terms
from .._operators.terms import NonlocalTerm
from .._support.checks import is_number
from .identity_samples import AT_THE_STATE, LOCAL_TERMS, samples, terms_by_species
from .identity_sketch import FLOOR, RELATIVE, ZERO
from .models import AllenCahn, GrayScott, ReactionDiffusion
from .system import System

Record = dict[str, Any]


def model_record(model: ReactionDiffusion) -> Record:
    """For people to read, and for messages."""
    return {
        "kind": type(model).__name__,
        "species": list(model.names),
        "parameters": {str(name): float(value) for name, value in model.parameters.items() if is_number(value)},
        "operators": [None if op is None else repr(op) for op in model.operators],
        "exterior": ["varying" if isinstance(data, Exterior) else data for data in model.exterior],
    }


def fingerprint(system: System, kinds: Array, state: Sequence[Array], time: float) -> Record:
    """Collective."""
    record, terms = model_record(system.model), terms_by_species(system)
    return {
        "species": record["species"],
        "parameters": record["parameters"],
        "kernels": [_kernels(own) for own in terms],
        "corrected": [_is_corrected(own) for own in terms],
        "sketches": {_key(*name): sample and sample.sketch() for name, sample in samples(system, kinds, state, time)},
    }


def model_difference(
    described: Record, stored: Record, system: System, kinds: Array, state: Sequence[Array], time: float
) -> str | None:
    """Collective. How the model differs from that of a file, which has this model record and this fingerprint."""
    own = model_record(system.model)
    if stored["species"] != own["species"] and sorted(stored["species"]) == sorted(own["species"]):
        return f"it has the species in the order {stored['species']}, and this run has {own['species']}"
    parameter = _parameter_difference(stored["parameters"], own["parameters"])
    # A user's parameter may act where no sample looks. The built-in models' do not, so only their effect counts.
    if parameter and type(system.model) not in (AllenCahn, GrayScott):
        return parameter
    for species, terms in enumerate(terms_by_species(system)):
        same_kernels = _same_kernels(stored["kernels"][species], _kernels(terms))
        if not same_kernels or stored["corrected"][species] != _is_corrected(terms):
            then, now = (record["operators"][species] for record in (described, own))
            return parameter or f"it has the operator {then} for {own['species'][species]}, and this run has {now}"
    difference = _sample_difference(stored["sketches"], system, kinds, state, time)
    return difference and (parameter or difference)


def _parameter_difference(stored: dict[str, float], own: dict[str, float]) -> str | None:
    for name, value in own.items():
        then = stored.get(name, value)
        if not (math.isclose(then, value, rel_tol=RELATIVE) or (math.isnan(then) and math.isnan(value))):
            return f"it has the parameter {name} = {then!r}, and this run has {value!r}"
    return None


def _kernels(terms: Terms) -> list[tuple[float, dict[str, float]]]:
    """Each nonlocal term's strength and its other settings."""
    return [
        (weight * term.kernel.constant, {k: v for k, v in term.settings.items() if k != "boundary_correction"})
        for weight, term in terms
        if isinstance(term, NonlocalTerm)
    ]


def _same_kernels(stored: Sequence[Any], own: Sequence[Any]) -> bool:
    """Terms with the same settings add up. A setting that a term lacks is zero."""
    for _, settings in (*stored, *own):
        then, now = ([w for w, other in side if _same_settings(settings, other)] for side in (stored, own))
        floor = FLOOR * max(map(abs, then + now))
        if not math.isclose(sum(then), sum(now), rel_tol=RELATIVE, abs_tol=floor):
            return False
    return True


def _same_settings(first: dict[str, float], second: dict[str, float]) -> bool:
    return all(math.isclose(first.get(name, 0), second.get(name, 0), rel_tol=RELATIVE) for name in first | second)


def _is_corrected(terms: Terms) -> bool:
    """One term with the boundary correction corrects the whole sum."""
    return any(term.corrected for _, term in terms)


def _key(what: str, species: int, where: str) -> str:
    return f"{what}/{species}/{where}"


def _sample_difference(stored: Record, system: System, kinds: Array, state: Sequence[Array], time: float) -> str | None:
    """Where either function is undefined nothing is compared, but a local term that one side lacks is zero there."""
    unseen, names = dict(stored), system.model.names

    def message(what: str, species: int, where: str, difference: str) -> str:
        whose = f" for {names[species]}" if len(names) > 1 and what != "boundary" else ""
        return f"its {what}{whose} and this run's differ {where}: {difference}"

    for (what, species, where), sample in samples(system, kinds, state, time):
        sketch = unseen.pop(_key(what, species, where), ZERO if what == LOCAL_TERMS else None)
        if sketch and sample is None and where == AT_THE_STATE:
            return message(what, species, where, "this run's fails there, or is not finite")
        if sketch and sample and (difference := sample.difference_from(sketch)):
            return message(what, species, where, difference)
    for key, sketch in unseen.items():
        what, number, where = key.split("/")
        if what == LOCAL_TERMS and max(-sketch["low"], sketch["high"]) > sketch["floor"]:
            return message(what, int(number), where, "this run has none")
    return None

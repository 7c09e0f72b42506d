"""Arranging new slices for a fitted model, and what there is to say of them."""

from typing import Any

from aoadmm.backend.arrays import to_numpy
from aoadmm.inputs import chunked, sparse
from aoadmm.inputs.labels import Labelled
from aoadmm.inputs.replay import prepared_slices
from aoadmm.inputs.slices import new_slices
from aoadmm.prox._builtin import broadcasts
from aoadmm.results.base import TransformCall
from aoadmm.results.saving.terms import Absent, restored


def present(term: Any, purpose: str = "transform") -> Any:
    if isinstance(term := restored(term), Absent):
        raise ValueError(f"{term.lack()} to {purpose}")
    return term


def slices_for(
    model: Any, data: Any, request: TransformCall, fitted: Labelled | None = None
) -> tuple[Labelled, dict[str, Any]]:
    """Return new slices after the model's steps, and whichever of mask and weights they have."""
    fitted = fitted or Labelled(model, model.mode_names, model.labels)
    if model.steps and not request.prepared:
        told = request.unlisted or model._record.unlisted
        return prepared_slices(fitted, model.steps, data, request.mode, request.hiding, told)
    return new_slices(fitted, data, request.mode, request.hiding)


def forgotten_mask(model: Any, source: Any, mode: int) -> list[str]:
    """Speak up if the fit hid the same entries of every slice, and the new slices hold them.

    ``source`` is labelled data, or has a list of slices as its ``arrays``.
    """
    seen, shape = model._record.shared_mask(), model._record.shape
    if seen is None or shape[mode] < 2 or seen.shape[mode] > 1:
        return []
    for values in getattr(source, "arrays", None) or [source.tensor]:
        if not hasattr(values, "ndim") or sparse.backend_of(values) or chunked.recognises(values):
            continue
        own = seen if values.ndim == seen.ndim else seen.take(0, mode)
        if broadcasts(own.shape, tuple(values.shape)) and (to_numpy(values == values) & ~own).any():
            return [
                "the model was fitted with a mask that hid the same entries of every slice, but "
                "new_data has no mask; pass it as mask=, or give it to aoadmm.prepare, whose steps "
                "a model repeats"
            ]
    return []

"""Each method that the options allow is tried on the plant's models, and the best design is chosen."""

from fmjs_core.errors import FmjsError, PlantError

from ..methods.method import Merit
from ..methods.request import Options
from ..support.budget import OutOfWork, limited_to, work_left
from .auto import Auto, Candidate
from .models import Models
from .record import Record, Success

MOST_REFUSALS = 2  # of one method on successive models, as too large


def best_of_the_methods(options: Options, models: Models) -> Success:
    """One that holds the start if any does, and the largest."""
    record, asked = Record(), options.method
    candidates = asked.candidates(options, models, record) if isinstance(asked, Auto) else [Candidate(options)]
    for candidate, work in candidates:
        with limited_to(work):
            _try_on_each_model(candidate, models.for_method(candidate.method), record)
    if not record.successes:
        from .refusal import refusal

        raise refusal(options, models, record)
    if not isinstance(asked, Auto):
        return record.successes[0]

    def merit(success: Success) -> Merit:
        return Merit(options.hold_x0 and success.certificate.holds_start(), success.certificate.merit())

    request, best = max(record.successes, key=merit)
    return Success(request, best.changed(notes=(record.note_on_the_choice(best), *best.notes)))


def _try_on_each_model(candidate: Options, models: Models, record: Record) -> None:
    """One method, on one model after another until it has a design."""
    from .one_model import SectorSearch

    refusals = 0
    try:
        for request in models.in_turn(candidate, record):
            try:
                record.add(request, request.method.design(request, SectorSearch(advises=not record.successes)))
                return
            except FmjsError as error:
                record.add(request, error)
                if isinstance(error, PlantError):
                    refusals += 1
                if refusals == MOST_REFUSALS or not work_left():
                    return
    except (PlantError, OutOfWork) as error:  # the next model could not be made, or does not suit the options
        record.add(candidate, error)

"""What an Archiver is asked of its history, and its answers, in JSON."""

import json
import time

from ska_elements.archive import catalogue, excerpt, reader
from ska_elements.archive.backfill import LARGEST_PAGE, MOST_QUESTIONS
from ska_elements.archive.database import Database
from ska_elements.archive.times import MICROSECONDS
from ska_elements.parsing import documents
from ska_elements.parsing.times import LATEST

MAX_ANSWER_ROWS = 200_000
_MOMENT = {"type": ["string", "number", "null"]}
_QUESTION = documents.closed_object(
    {
        "name": {"type": "string"},
        "since": _MOMENT,
        "until": _MOMENT,
        "points": {"type": ["integer", "null"]},
    }
) | {"required": ["name"]}
_MICROSECOND = {"type": "integer", "minimum": 0, "maximum": LATEST * MICROSECONDS}
_EVENTS_QUESTION = documents.closed_object(
    {
        "questions": {
            "type": "array",
            "maxItems": MOST_QUESTIONS,
            "items": {
                "type": "array",
                "prefixItems": [{"type": "string"}, _MICROSECOND, _MICROSECOND],
                "minItems": 3,
                "maxItems": 3,
            },
        },
        "size": {"type": "integer", "minimum": 1, "maximum": LARGEST_PAGE},
    }
) | {"required": ["questions", "size"]}


def history(database: Database, home: str, text: str) -> str:
    """Answer GetHistory. A short name is sought in the facility `home` first."""
    question = documents.read_document(text)
    documents.validate(question, _QUESTION)
    listing = catalogue.look_up(database, question["name"], home)
    since, until, points = (question.get(key) for key in ("since", "until", "points"))
    points = None if points is None else int(points)
    return json.dumps(reader.fetch(database, listing, since, until, points, MAX_ANSWER_ROWS))


def events(database: Database, home: str, text: str) -> str:
    """Answer GetEvents."""
    asked = documents.read_document(text)
    documents.validate(asked, _EVENTS_QUESTION)
    questions = [excerpt.Question(n, int(a), int(b)) for n, a, b in asked["questions"]]
    answers = excerpt.answer(database, home, questions, int(asked["size"]))
    return json.dumps({"now": time.time_ns() // 1000, "answers": answers})

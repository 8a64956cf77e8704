"""A study's phases and corrections: each session's share of them. Needs no torch."""

from ppg2abp.data.study import Session, Study
from ppg2abp.errors import MOST_NAMED, Note, UserError
from ppg2abp.inference.annotations import Annotations


def _of_session(annotations: Annotations, session: Session, study: Study) -> Annotations:
    """Return the rows of the sheets that are about one session."""
    visits = [each.name for each in study.sessions_of(session.subject)]
    own = annotations.of("subject", session.subject, study.subjects)
    for sheet in own.correction_sheets:
        if len(sheet.rows) and len(visits) > 1 and "session" not in sheet.rows:
            raise UserError(
                f"{sheet.name}: does not say which session of {session.subject} it corrects. "
                "Give it and the study's table a column session."
            )
    return own.of("session", session.name, visits)


def share_out(annotations: Annotations, study: Study) -> tuple[dict[str, Annotations], list[str]]:
    """Give each record its own rows of the sheets. Also return notes on what found no match.

    A sheet of phases that names nobody is for everybody. Corrections are always somebody's.
    """
    if not annotations.sheets:
        return {}, []
    for sheet in annotations.correction_sheets:
        if len(sheet.rows) and "subject" not in sheet.rows and len(study.subjects) > 1:
            raise UserError(
                f"{sheet.name}: does not say whose recording it corrects. For a study, give a "
                "file with the columns subject and session."
            )
    shares = {each.record: _of_session(annotations, each, study) for each in study.sessions}
    notes: list[str] = []
    for number, sheet in enumerate(annotations.sheets):
        taken = {row for share in shares.values() for row in share.sheets[number].rows.index}
        left = sheet.rows["where"].drop(index=list(taken))
        if len(left) and not taken:
            raise UserError(
                f"{sheet.name}: none of its rows names a subject and a session of {study.path}. "
                "Spell them alike."
            )
        if len(left):
            text = f"{len(left)} row(s) name no session of the study and were NOT USED"
            notes.append(Note("unmatched_rows", f"{text}, such as {left.iloc[0]}."))
    lacking = [record for record, own in shares.items() if own.phases and own.phases.rows.empty]
    if lacking:
        text = f"{len(lacking)} session(s) have no phases: {', '.join(lacking[:MOST_NAMED])}."
        notes.append(Note("no_phases", text))
    return shares, notes

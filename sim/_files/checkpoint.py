"""The checkpoint from which an interrupted run continues."""

import io
import json
import zipfile
from pathlib import Path

from hmpc import InputError
from hmpc._base.schema import SECOND
from sim._files.journal import Journal
from sim._files.names import CHECKPOINT, write_whole
from sim._files.reader import RunFiles
from sim._files.tally import Tally
from sim._loop import Loop

VERSION = 2


def save(folder: Path, identity: str, loop: Loop, tally: Tally, journal: Journal) -> None:
    snapshot = loop.plant.snapshot()
    if snapshot is None:
        return
    state = {
        "version": VERSION,
        "identity": identity,
        "plant": snapshot,
        "tally": vars(tally),
        "sizes": journal.sizes(),
    }
    content, controller = io.BytesIO(), io.BytesIO()
    loop.controller.save(controller)
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("run.json", json.dumps(state))
        archive.writestr("controller.npz", controller.getvalue())
    write_whole(folder / CHECKPOINT, content.getvalue())


def restore(folder: Path, identity: str, loop: Loop) -> tuple[Tally, Journal]:
    """Put the plant, the controller and the files back to where they were."""
    path = folder / CHECKPOINT
    try:
        with zipfile.ZipFile(path) as archive:
            state, controller = json.loads(archive.read("run.json")), archive.read("controller.npz")
    except (OSError, ValueError, KeyError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. Start again, without --resume.") from None
    if state["version"] > VERSION:
        raise InputError(f"{path} has format {state['version']}. Upgrade hmpc to resume it.")
    if state["identity"] != identity:
        raise InputError(f"{folder} holds a run with other settings or data. Use the same ones, or leave out --resume.")
    tally = Tally(**state["tally"])
    journal = Journal(folder, state["sizes"])
    if state["version"] == 1:
        tally.earlier_steps, tally.price_uncertainty = tally.steps, None
        tally.deciding = round(SECOND * RunFiles({}, folder).steps["decision_seconds"][: tally.steps].sum())
    if tally.earlier_steps:  # all of a run goes by one rule
        loop.make_instant()
    loop.plant.resume(state["plant"])
    loop.controller.restore(io.BytesIO(controller))
    return tally, journal

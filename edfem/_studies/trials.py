"""Runs of which a study keeps only some numbers. A resumed study finds those in its folder."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from edfem._case.case import Case, spec_of
from edfem._results.folder import Folder
from edfem._simulation.inputs import differences, fingerprint
from edfem._studies.batch import Study, is_signal, shared_out, study_folder
from edfem._studies.report import Tick, counting
from edfem._support.errors import CaseError, EdfemError, ModelWarning, warn
from edfem._support.parallel import on_root, together

DESCRIPTION = "study.json"


class Trials:
    """Every rank calls `run`, in step."""

    def __init__(self, comm: MPI.Intracomm, folder: Folder | None, tick: Tick) -> None:
        self.comm, self.folder, self._tick = comm, folder, tick
        self.runs, self.remark, self._warned = 0, "", set[str]()

    def run[T](
        self, settings: Sequence[T], measure: Callable[[T], np.ndarray], warns: bool = False
    ) -> list[np.ndarray | EdfemError]:
        """What each setting gives. A setting is plain data that JSON can hold.

        With `warns`, the runs' warnings are passed on, once for each kind.
        """
        found: list[np.ndarray | EdfemError] = []
        for first in range(0, len(settings), self.comm.size):
            group = settings[first : first + self.comm.size]
            outcomes = shared_out(self.comm, partial(self._one, group, measure), len(group))
            on_root(self.comm, partial(self._keep, group, outcomes))
            for outcome in outcomes.values():
                if isinstance(outcome, EdfemError):
                    if is_signal(outcome):
                        raise outcome
                    found.append(outcome)
                    continue
                found.append(outcome[0])
                for message in outcome[1] if warns else ():
                    if (kind := re.sub(r"\d[\d.e+-]*", "", message)) not in self._warned:
                        self._warned.add(kind)
                        warn(self.comm.rank, message)
            self.runs += len(group)
            self._tick(len(group), self.remark)
        return found

    def _name(self, setting: object) -> str:
        text = json.dumps(setting, sort_keys=True, default=str)
        return f"trials/{hashlib.sha256(text.encode()).hexdigest()[:20]}.npz"

    def _one[T](
        self, settings: Sequence[T], measure: Callable[[T], np.ndarray], index: int
    ) -> tuple[np.ndarray, list[str]]:
        setting = settings[index]
        if self.folder and (path := self.folder.path / self._name(setting)).exists():
            try:
                with np.load(path) as saved:
                    return saved["values"], saved["warnings"].tolist()
            except Exception:  # it is damaged, in one of many ways, so the run is made again
                pass
        with warnings.catch_warnings(record=True, action="always") as caught:
            values = measure(setting)
        return values, [str(w.message) for w in caught if issubclass(w.category, ModelWarning)]

    def _keep(self, settings: Sequence[object], outcomes: dict[int, Any]) -> None:
        for index, outcome in outcomes.items():
            if self.folder and not isinstance(outcome, EdfemError):
                self.folder.claim(name := self._name(settings[index]))
                with self.folder.draft(name).open("wb") as file:
                    np.savez(file, values=outcome[0], warnings=np.array(outcome[1], str))
                self.folder.publish(name)


@contextmanager
def trials_in(
    study: Study, table: str, cases: Sequence[Case], question: dict[str, Any]
) -> Iterator[Trials]:
    """`question` has all besides the cases that decides what a setting gives."""
    comm, output, resume = study.comm, study.output, study.resume
    with together(comm):
        own = {"study": table, **question} | ({"spread": study.spread} if study.spread else {})
        for index, case in enumerate(cases if output else ()):
            keys = fingerprint(case) | {"time.end": spec_of(case).time.end}
            own |= {f"case {index + 1}: " * (len(cases) > 1) + key: v for key, v in keys.items()}
        own = json.loads(json.dumps(own, default=str))

    def describe(folder: Folder) -> None:
        if resume and DESCRIPTION not in folder.own_files():
            folder.require_free()
        elif resume:
            try:
                saved = json.loads((folder.path / DESCRIPTION).read_text("utf-8"))
            except (OSError, ValueError):
                saved = {}
            if changed := differences(saved, own):
                raise CaseError(
                    f"{folder.path} is of another study: {changed[0]}\n"
                    "use another folder, or start again with --overwrite"
                )
        folder.write_text(DESCRIPTION, json.dumps(own, indent=1))

    with study_folder(study, table, lambda share: cases[share]) as folder:
        if folder:
            on_root(comm, lambda: describe(folder))
        with counting(study.progress and comm.rank == 0, "runs") as tick:
            yield Trials(comm, folder, tick)

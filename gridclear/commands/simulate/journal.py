"""The intervals that a simulation has carried out, on disk beside its result folder until that is written."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gridclear.commands.sweep.fingerprint import fingerprint
from gridclear.results.destination import LITTER, Folder, unfinished_beside
from markets.rolling.horizon import Horizon, Step
from markets.rolling.plans import Plan
from markets.trades import Trades
from netsim.errors import InputError

STEPS, PLAN, NEXT_PLAN = "steps.jsonl", "plan.json", "plan.part"


class Journal:
    """`key` stands for all that decides the outcome. A line for each step, and the plan that was last followed."""

    def __init__(self, out: Folder, key: str) -> None:
        self.folder, self._key = unfinished_beside(out), key

    def resume(self, horizon: Horizon) -> None:
        """Lines that are damaged, or that belong to another simulation, are done again, and so are all after them."""
        with self._writing():
            if os.path.lexists(self.folder) and (self.folder.is_symlink() or not self._is_own()):
                raise InputError(
                    f"{self.folder}: a simulation keeps its finished intervals under this name, but something else is "
                    "there; move it, or choose another folder for the result"
                )
            if not ((self.folder / STEPS).is_file() and (self.folder / PLAN).is_file()):
                return self.close()
            last = self._unsealed((self.folder / PLAN).read_bytes()) or {"done": 0}
            with (self.folder / STEPS).open("r+b") as file:
                end = 0
                while horizon.done < last["done"] and (step := self._unsealed(file.readline())):
                    if step.pop("interval") != horizon.done:
                        break
                    horizon.keep({name: np.array(values, float) for name, values in step.items()})
                    end = file.tell()
                file.truncate(end)
        if horizon.done == last["done"] > 0:
            *places, p_mw, price = last["trades"]
            trades = Trades(*(np.array(each, int) for each in places), np.array(p_mw), np.array(price))
            horizon.plan = Plan({name: np.array(values) for name, values in last["columns"].items()}, trades)
            horizon.planned_at = last["planned_at"]
        return None

    def keep(self, horizon: Horizon, step: Step) -> None:
        assert horizon.plan is not None
        last = {
            "done": horizon.done,
            "planned_at": horizon.planned_at,
            "columns": {name: values.tolist() for name, values in horizon.plan.columns.items()},
            "trades": [values.tolist() for values in vars(horizon.plan.trades).values()],
        }
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / STEPS).open("ab") as file:
                file.write(self._sealed({"interval": horizon.done - 1} | {name: step[name].tolist() for name in step}))
            (self.folder / NEXT_PLAN).write_bytes(self._sealed(last))
            (self.folder / NEXT_PLAN).replace(self.folder / PLAN)

    def close(self) -> None:
        with suppress(OSError):
            for name in (STEPS, PLAN, NEXT_PLAN, *LITTER):
                (self.folder / name).unlink(missing_ok=True)
            self.folder.rmdir()

    def _is_own(self) -> bool:
        own = (STEPS, PLAN, NEXT_PLAN, *LITTER)
        return self.folder.is_dir() and all(
            file.name in own and file.is_file() and not file.is_symlink() for file in self.folder.iterdir()
        )

    def _sealed(self, record: dict[str, Any]) -> bytes:
        text = json.dumps(record, separators=(",", ":"))
        return f"{fingerprint(self._key, text)} {text}\n".encode()

    def _unsealed(self, line: bytes) -> dict[str, Any] | None:
        checksum, _, text = line.decode(errors="replace").partition(" ")
        return json.loads(text) if text.endswith("\n") and checksum == fingerprint(self._key, text[:-1]) else None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.folder}: finished intervals cannot be kept here ({error.strerror or error})"
            ) from error

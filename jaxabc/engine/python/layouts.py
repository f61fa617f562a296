"""Where the summaries, records and data of a Python simulation lie in its row of floats."""

import dataclasses
from typing import Any

import numpy as np

from jaxabc.core.status import ModelError
from jaxabc.engine.python.worker import PARTS


@dataclasses.dataclass(frozen=True)
class Layout:
    """The forms of a row's parts (see `worker`), and the column at which each ends.

    The data come last, since they are sent only on request. They have no form unless they are
    numbers; `data_type` then names what they are.
    """

    forms: dict[str, Any]
    stops: dict[str, int]
    data_type: str | None

    @classmethod
    def of(cls, values: dict[str, Any], has_summary: bool) -> "Layout":
        """The layout of one simulation's values."""
        if isinstance(kind := values["summary"], str):
            raise ModelError(
                f"The summary must give numbers, arrays or a dict of them; got {kind}."
                if has_summary
                else f"The simulator gives a {kind}, which is not made of numbers. Pass a summary "
                "that turns it into some."
            )
        if not isinstance(values["record"], dict):
            raise ModelError("The record(data) must return a dict of numbers or arrays.")
        forms, stops, stop = {}, {}, 0

        def place(value: Any) -> Any:
            nonlocal stop
            if isinstance(value, dict):
                return {name: place(part) for name, part in value.items()}
            if isinstance(value, list):
                return list(map(place, value))
            stop += value.size
            return stop - value.size, stop, value.shape

        for part in PARTS:
            if not isinstance(values[part], str):
                forms[part] = place(values[part])
            stops[part] = stop
        return cls(forms, stops, None if "data" in forms else values["data"])

    def width(self, keep_data: bool) -> int:
        """The length of a row."""
        return self.stops["data" if keep_data else "record"]

    def forms_for(self, keep_data: bool) -> dict[str, Any]:
        """The forms that a worker fills."""
        wanted = {"summary": True, "record": bool(self.forms["record"]), "data": keep_data}
        return {part: form for part, form in self.forms.items() if wanted[part]}

    def pack(self, values: dict[str, Any] | None) -> np.ndarray:
        """The whole row of a simulation's values, with NaN for what does not fit."""
        row = np.full(self.stops["data"], np.nan)

        def put(form: Any, value: Any) -> None:
            if isinstance(form, tuple):
                row[form[0] : form[1]] = np.reshape(value, form[2]).ravel()
            else:
                for name in form if isinstance(form, dict) else range(len(form)):
                    put(form[name], value[name])

        for part, form in self.forms.items() if values else ():
            try:
                put(form, values[part])  # type: ignore[index]
            except (LookupError, TypeError, ValueError):
                if part != "data":
                    return np.full_like(row, np.nan)
        return row

    def unpack(self, part: str, row: Any) -> Any:
        """One part of a row, as the arrays that were put there."""

        def take(form: Any) -> Any:
            if isinstance(form, dict):
                return {name: take(inner) for name, inner in form.items()}
            if isinstance(form, list):
                return tuple(map(take, form))
            return row[form[0] : form[1]].reshape(form[2])

        return take(self.forms[part])

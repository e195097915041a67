"""A model's table holds the records of its functions, one after another in an array.

A function is named by the place where its record begins, and zero names none. Every table begins
with `STANDARD`, so the functions without data have the same places, `CODES`, in every model.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from cvxpop.jit import Floats, Ints
from cvxpop.model.functions import FUNCTIONS, KINDS
from cvxpop.model.records import DATA, END, KIND, Function
from cvxpop.model.user_function import UserFunction

_RECORDS = [function.record(KINDS.index(function.derivative)) for function in FUNCTIONS.values()]
STANDARD = np.concatenate([[0.0], *_RECORDS])
CODES = dict(zip(FUNCTIONS, accumulate(map(len, _RECORDS), initial=1)))
_STANDARD_PLACES = {record.tobytes(): place for record, place in zip(_RECORDS, CODES.values())}


class FunctionArray:
    """This is an array of the functions of one table. It is indexed as `places` is."""

    def __init__(self, table: Floats, places: Any) -> None:
        self.table, self.places = table, np.asarray(places, dtype=np.int64)
        self.shape, self.size = self.places.shape, self.places.size

    def __getitem__(self, key: Any) -> "FunctionArray":
        return FunctionArray(self.table, self.places[key])

    def fact(self, place: int) -> Floats:
        """Return one number of each function's record, such as `records.LOWER`."""
        return self.table[self.places + place]

    def are(self, kind: Any) -> Any:
        """Mark the functions whose `derivative` is the given one."""
        return self.fact(KIND) == KINDS.index(kind)

    def record(self) -> Floats:
        """Return a view of the record of a single function."""
        return self.table[self.places : self.places + int(self.fact(END))]


class _TableWithUsers(np.ndarray):
    """This table keeps alive the user's functions that it names, and is pickled with them."""

    users: dict[int, UserFunction]  # by the place of the record

    def __array_finalize__(self, source: Any) -> None:
        self.users = getattr(source, "users", {})

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[key]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _with_users, (np.array(self), self.users)


def _with_users(table: Floats, users: dict[int, UserFunction]) -> Floats:
    if not users:
        return table
    held = table.copy().view(_TableWithUsers)
    held.users = dict(users)
    for place, user in users.items():
        held[place + DATA] = id(user)
    return held


class TableBuilder:
    """This class adds functions to a table. Equal ones get one place."""

    def __init__(self, table: Floats) -> None:
        self._parts, self._size = [table], table.size
        self._places = dict(_STANDARD_PLACES)
        self._users: dict[int, UserFunction] = dict(getattr(table, "users", {}))

    def add(self, function: Function) -> int:
        """Return the function's place. The data of a user's function are its `UserFunction`."""
        user = function.data if isinstance(function.data, UserFunction) else None
        plain = function._replace(data=[id(user)]) if user else function
        record = plain.record(KINDS.index(function.derivative))
        place = self._places.setdefault(record.tobytes(), self._size)
        if place == self._size:
            self._parts.append(record)
            self._size += record.size
        if user:
            self._users[place] = user
        return place

    def add_each(self, make: Any, numbers: Floats) -> Ints:
        """Return the place of `make(number)` for each number."""
        distinct, which = np.unique(numbers, return_inverse=True)
        return np.array([self.add(make(each)) for each in distinct.tolist()])[which]

    def table(self) -> Floats:
        if len(self._parts) == 1:
            return self._parts[0]
        return _with_users(np.concatenate(self._parts), self._users)

"""Keeps the reference to what users call. A method's steps and a law's transform are not that."""

import griffe

_PARTS_OF_A_RUN = ("inputs", "kernels", "methods", "problems", "processes")
"""The classes of these packages are made by users and then run by the library."""
_FOR_USERS = {"from_moments", "sample"}


class PublicMembers(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        run_by_library = cls.path.split(".")[1] in _PARTS_OF_A_RUN
        for name in list(cls.members):
            if name == "table_rows" or (run_by_library and name not in _FOR_USERS):
                cls.del_member(name)

"""Keep out of the reference each member whose docstring begins "Internal:"."""

from typing import Any

import griffe


class HideInternal(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            if (
                not member.is_alias
                and member.docstring
                and member.docstring.value.startswith("Internal:")
            ):
                cls.del_member(name)

"""Spells out, for the API reference, two short forms of the docstrings that griffe cannot parse."""

import re

import griffe

# An entry such as "rtol, atol: As for `crqopt`.", with its continuation lines.
_SHARED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+)(:.*(?:\n        .*)*)", re.M)


def _one_entry_each(entry: re.Match) -> str:
    return "\n".join(f"    {name}{entry[2]}" for name in entry[1].split(", "))


class ShortForms(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            # Only the plural heading makes griffe read what follows as a doctest.
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = _SHARED_ENTRY.sub(_one_entry_each, text)

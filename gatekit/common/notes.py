"""What a result says beside its numbers."""

WARNING = "Warning: "


class Note(str):
    """A sentence for the user. Code goes by its `kind`, so that the wording is free to change."""

    kind: str
    is_warning: bool

    @property
    def text(self) -> str:
        """The sentence without the word that marks a warning."""
        return self[len(WARNING) :] if self.is_warning else str(self)


def note(kind: str, text: str, *, is_warning: bool = False) -> Note:
    made = Note(WARNING + text if is_warning else text)
    made.kind, made.is_warning = kind, is_warning
    return made


def warning(kind: str, text: str) -> Note:
    return note(kind, text, is_warning=True)

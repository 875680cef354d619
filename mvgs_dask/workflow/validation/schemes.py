"""The schemes of cross-validation, their options, and the question that each answers."""

from dataclasses import dataclass

from mvgs_storage.common.errors import InputError

_QUESTIONS = {
    "cv1": "How well is a line without records predicted, when its relatives were grown in the "
    "same trials? Next year's candidates are usually predicted less well.",
    "cv2": "How well is a line predicted where it was not grown, from its records elsewhere and "
    "from the lines that were grown there? This is sparse testing.",
    "cv0": "How well is an environment without records predicted from all the others? Later "
    "years and the same lines' other records are used, so this overstates next year's accuracy.",
    "forward": "How well would each {time} have been predicted at the time, from the earlier "
    "ones alone? The figure for new lines is the one to expect when choosing next season's "
    "candidates.",
    "lr": "Do the breeding values of the young hold once the last {time} has brought their own "
    "records? A bias of 0 and a slope of 1 are sound; the correlation is a ratio of accuracies.",
}
_BY_TIME = ("forward", "lr")
_GROUP_QUESTION = (
    "How well is a whole {group} predicted when none of its records are known? This is the case "
    "of a new cross or a new trial."
)


@dataclass(frozen=True)
class Scheme:
    """What is held out. All but `name` and `folds` are names of columns of the records."""

    name: str
    folds: int | None = None
    leave_out: str | None = None
    time: str | None = None
    group: str | None = None
    within: str | None = None

    def __post_init__(self) -> None:
        if self.name not in _QUESTIONS:
            raise InputError(f"Unknown scheme {self.name!r}; choose from {', '.join(_QUESTIONS)}.")
        if self.folds is not None and self.name == "cv0":
            raise InputError(
                "CV0 has one fold for each environment or group, so it takes no --folds."
            )
        if self.folds is not None and self.name in _BY_TIME:
            raise InputError(f"--scheme {self.name} goes by --time, so it takes no --folds.")
        if self.leave_out is not None and self.name != "cv0":
            raise InputError("--leave-out belongs to --scheme cv0.")
        if self.time is not None and self.name not in _BY_TIME:
            raise InputError("--time belongs to --scheme forward, or lr.")
        if not self.time and self.name in _BY_TIME:
            raise InputError(f"--scheme {self.name} needs --time, a column such as the year.")
        if self.group is not None and self.name != "cv1":
            raise InputError(
                "--group belongs to --scheme cv1. For accuracy within families under another "
                "scheme, give --within."
            )

    @property
    def columns(self) -> tuple[str, ...]:
        named = self.leave_out, self.time, self.group, self.within
        return tuple(dict.fromkeys(name for name in named if name is not None))

    @property
    def families(self) -> str | None:
        """The column within whose values accuracy is also measured."""
        return self.within or self.group

    @property
    def question(self) -> str:
        text = _QUESTIONS[self.name] if self.group is None else _GROUP_QUESTION
        return text.format(time=self.time, group=self.group)

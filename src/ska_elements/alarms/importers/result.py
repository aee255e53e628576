"""What an import gives, and the rule file that is made of it."""

from dataclasses import dataclass, field

import yaml

from ska_elements.alarms.rules.rule import Rule


@dataclass
class Imported:
    """What became of one rule. Without a `rule` it is left out, and the notes say why."""

    tag: str
    source: str
    rule: Rule | None = None
    notes: list[str] = field(default_factory=list)

    def leave_out(self, reason: object) -> None:
        self.rule, self.notes = None, [str(reason).removeprefix(f"rule {self.tag}: ")]


@dataclass
class Import:
    rules: list[Imported] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What differs for every rule, or for all those of a device."""
    notify: list[str] = field(default_factory=list)
    """Lines for the handler's Notify property."""

    def as_yaml(self) -> str:
        """Write a rule file, in which each note stands as a comment above what it concerns."""
        lines = [*map(_comment, self.notes), "version: 1", "rules:"]
        for each in self.rules:
            remarks = each.notes if each.rule else [*each.notes, f"Left out: {each.source}"]
            lines += [f"  {_comment(remark)}" for remark in remarks]
            if each.rule:
                text = yaml.safe_dump([dict(each.rule.written)], sort_keys=False, width=10_000)
                lines += [f"  {line}" for line in text.rstrip("\n").split("\n")]
        if self.notify:
            lines += ["", "# Nobody is told until these lines are in the handler's properties:"]
            lines += ["# Notify:", *(_comment(f"  - {line}") for line in self.notify)]
        return "\n".join(lines) + "\n"


def _comment(text: str) -> str:
    printable = (each if " " <= each <= "~" else ascii(each)[1:-1] for each in text)
    return f"# {''.join(printable)}"

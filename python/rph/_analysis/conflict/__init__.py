"""Why a problem is infeasible."""

import math
import re
from dataclasses import replace

from rph import _options as checks
from rph._analysis.across.limits import with_only
from rph._analysis.conflict.across import conflict_across
from rph._analysis.conflict.items import Items
from rph._analysis.conflict.scenarios import infeasible_form, no_conflict
from rph._analysis.conflict.search import Search
from rph._analysis.evaluation import compiled
from rph._backends.deadline import Deadline
from rph._problem import Problem
from rph._program.family import select
from rph._results.conflict import Conflict, Member


@checks.known_keywords
def conflict(problem: Problem, *, max_time: float | None = 60.0) -> Conflict:
    """Constraints and bounds that cannot hold together, although they can without any one of them.

    It has `scenarios`, and yields members with `kind`, `name`, `scenario`, `stage`, `element`,
    `text` and `rule`. After `max_time` seconds it comes as it stands, with `is_irreducible` false.

    A constraint across scenarios has the kind `"across"`. If it brings in many scenarios, a member
    stands for its constraint or bound in all of them, and `scenario` is the first.
    """
    deadline = Deadline(checks.check_max_time(max_time))
    plain, first = compiled(problem).risk_neutral, 0
    if form := infeasible_form(with_only(plain, ()) if plain.layout.across else plain, deadline):
        families, first = select(plain.families, form.scenarios), int(form.scenarios[0])
        items = Items(plain, form.program, families, form.rows(), form.columns)
        search = Search(form.program.without_objective(), items.numbers, deadline)
        found, is_irreducible = search.run()
        members = list(map(items.member, found.tolist()))
    elif plain.layout.across:
        items, members, is_irreducible = conflict_across(plain, deadline)
    else:
        raise no_conflict(False, deadline)
    members = [replace(own, _title=plain.title(own.scenario)) for own in members]
    members.sort(key=_reading_order)
    domains = items.terms_in(members[0].scenario if members else first)[0].domains()
    return Conflict(tuple(members), is_irreducible, tuple(domains))


def _reading_order(member: Member) -> tuple[int, int, float, tuple[int, ...]]:
    """The sort is stable, so SMPS rows keep their order, and bounds come after them."""
    if member.kind == "across":
        return -1, 0, 0, ()
    place = re.match(r"constraint (\d+)", member.name) if member.kind == "constraint" else None
    return member.scenario, member.stage, int(place[1]) if place else math.inf, member.element

"""The changes that make a Network fit our language, whose states follow reactions, derivatives or events."""

from dataclasses import replace

from odeml.errors import ModelError
from odeml.formats.formula import TESTS, TIME, Call, Formula, Refusal, call, ids_in, is_call, minus, nodes_in, rewritten
from odeml.formats.network import Event, Network, Quantity, standing_at


def match_algebraic_rules(network: Network) -> dict[str, Formula]:
    """Mark the quantity that each algebraic rule determines, and give the rules by those."""
    if not network.zeros:
        return {}
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    states = network.states()
    free = [q for q in network.quantities.values() if q.may_vary and q.rule is None and not q.given]
    free = [q for q in free if q.id not in states]
    holds = [[q.id in read for q in free] for read in (network.reads(zero) for _, zero in network.zeros)]
    matched = maximum_bipartite_matching(csr_array(holds), "column") if free else [-1]
    for (element, _), k in zip(network.zeros, matched):
        if k < 0:
            raise ModelError(f"{element.origin}: an algebraic rule that holds no free variable is not supported")
        free[k].is_algebraic = True
    return {free[k].id: zero for (_, zero), k in zip(network.zeros, matched)}


def _follow_amount(network: Network, species: Quantity, volume: str) -> str:
    """Let a species' amount be the state, since that is what stays when its compartment grows."""
    name = network.fresh(f"{species.id}_amount")
    value = None if species.value is None else call("*", species.value, volume)
    if isinstance(species.value, Call) and species.value.operation == "/" and species.value.arguments[1] == volume:
        value = species.value.arguments[0]
    network.add(replace(species, id=name, label=f"the amount of {species.id}", value=value, volume=None))
    species.rule, species.reacts = call("/", name, volume), False
    for side in (side for reaction in network.reactions for side in (reaction.reactants, reaction.products)):
        side[:] = [(name if own == species.id else own, count) for own, count in side]
    return name


def _move_assignment(event: Event, species: Quantity, volume: str, amount: str | None) -> None:
    """Rewrite what an event does to a concentration, directly or by way of its compartment."""
    value, size = event.assignments.get(species.id), event.assignments.get(volume)
    if value is None and size is None:
        return
    if amount is None:
        if size is not None and not event.is_change:
            event.assignments[species.id] = call("/", call("*", species.id if value is None else value, volume), size)
    elif event.is_change or value is not None:
        then = volume if size is None or not event.is_change else size
        event.assignments[amount] = call("*", event.assignments.pop(species.id, species.id), then)


def follow_changing_compartments(network: Network) -> None:
    changed = {name for event in network.events if not event.is_change for name in event.assignments}
    changed |= {TIME, *network.reacting(), *(q.id for q in network.quantities.values() if q.rate is not None)}
    changed |= {q.id for q in network.quantities.values() if q.is_algebraic}
    for species in list(network.quantities.values()):
        if species.volume and species.rule is None and not changed.isdisjoint(network.reads(species.volume)):
            is_own_state = species.rate is not None or species.is_algebraic
            amount = None if is_own_state else _follow_amount(network, species, species.volume)
            for event in () if species.is_algebraic else network.events:
                _move_assignment(event, species, species.volume, amount)


def rate_of(network: Network, name: str) -> Formula:
    """Give the derivative of a quantity in terms of the quantities."""
    quantity = network.quantities[name]
    if quantity.rate is not None:
        return quantity.rate
    if quantity.volume and isinstance(quantity.rule, Call) and quantity.rule.arguments[1:] == (quantity.volume,):
        dilution = call("*", name, call("rate", quantity.volume))
        if isinstance(amount := quantity.rule.arguments[0], str):
            return call("/", minus(call("rate", amount), dilution), quantity.volume)
    if quantity.rule is not None or quantity.is_algebraic:
        raise Refusal(f"'rateOf' is not supported for '{name}', which an assignment or algebraic rule determines")
    flows = [
        call("*", sign, count, reaction.id)
        for reaction in network.reactions
        for sign, side in ((-1.0, reaction.reactants), (1.0, reaction.products))
        for species, count in side
        if species == name and quantity.reacts
    ]
    return call("/", call("*", quantity.factor, call("+", *flows)), quantity.volume or 1.0) if flows else 0.0


def with_rates_of_states(network: Network, formula: Formula, states: set[str]) -> Formula:
    """Write out each `rateOf` but those of the `states`, whose derivatives the language has."""

    def replacement(part: Formula) -> Formula | None:
        if not (isinstance(part, Call) and part.operation == "rate"):
            return None
        if (name := ids_in(part)[0]) == TIME:
            return 1.0
        is_plain = name in states and not network.quantities[name].is_algebraic
        return part if is_plain else with_rates_of_states(network, rate_of(network, name), states)

    return rewritten(formula, replacement)


def without_exact_triggers(network: Network) -> None:
    """Write the trigger `time == x` as `time >= x`. Nothing else that changes smoothly is ever found to be equal."""
    flowing = {TIME, *network.reacting(), *(q.id for q in network.quantities.values() if q.rate is not None)}
    for event in (event for event in network.events if not event.is_change):
        sides = event.trigger.arguments if isinstance(event.trigger, Call) and event.trigger.operation == "==" else ()
        if TIME in sides and flowing.isdisjoint(network.reads(time := sides[sides[0] == TIME])):
            reached = call(">=", TIME, time)
            event.trigger = reached if event.starts_true else call("and", reached, call(">=", time, 0.0))
        rules = (network.quantities[name].rule for name in network.reads(event.trigger) if name != TIME)
        for test in (
            node for node in nodes_in(event.trigger, *rules) if isinstance(node, Call) and node.operation == "=="
        ):
            if not flowing.isdisjoint(
                network.reads(*(s for s in test.arguments if not is_call(s, *TESTS, "floor", "ceil", "if")))
            ):
                raise ModelError(
                    f"{event.origin}: a trigger that tests what changes smoothly for equality is not supported"
                )


def interplay(network: Network) -> tuple[set[Event], set[Event]]:
    """Find the events that must fire jointly, and those that change anything which another event reads."""
    events = [event for event in network.events if not event.is_change]
    joint, noticed = set(), set()
    for event in events:
        tested, used = network.reads(event.trigger), network.reads(*event.assignments.values())
        for other in (other for other in events if other is not event):
            is_tested, is_used = (not read.isdisjoint(other.assignments) for read in (tested, used))
            with standing_at(event.origin):
                if is_tested and not event.persists:
                    raise Refusal("a trigger that is not persistent, and that another event changes, is not supported")
            joint |= {event} if is_used and event.uses_trigger_values else set()
            noticed |= {other} if is_tested or is_used else set()
    return joint, noticed

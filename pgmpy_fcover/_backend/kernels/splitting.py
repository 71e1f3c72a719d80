"""Split buckets into regions, and choose what the regions of a bucket agree on. Variables are places in the order."""

from typing import Any, NamedTuple

# Kernels get arrays, or memory views of them.
Vector = Any


class SplittingRules(NamedTuple):
    """A table is offered to the latest ``open_regions``, and a region finds its ``partners`` within a ``window``."""

    max_states: float
    borrowed: int
    open_regions: int
    partners: int
    window: int


class TableArrays(NamedTuple):
    """The factors, and then the regions. Table ``t`` has the variables ``scopes[starts[t]:starts[t + 1]]``.

    ``homes`` has the region that takes each factor or message. ``input_starts`` delimits each region's ``inputs``.
    ``following`` links the tables of one bucket, and later those of one region. A table that is ``weak`` enlarges no
    region, and the message of a region that has only such tables is weak too.
    """

    starts: Vector
    sizes: Vector
    homes: Vector
    levels: Vector
    following: Vector
    latest: Vector
    input_starts: Vector
    inputs: Vector
    weak: Vector
    scopes: Vector


class Agreements(NamedTuple):
    """Matches with their scopes, and links, each of which joins a region to a match.

    ``earlier`` chains a region's links, and ends with -1.
    """

    starts: Vector
    link_matches: Vector
    link_regions: Vector
    earlier: Vector
    scopes: Vector


class Buckets(NamedTuple):
    """For each variable, its states and the last table in its bucket. The others are scratch.

    Bit ``k`` of ``masks[v]`` says whether ``v`` is in the region ``stamps[v] - k``.
    """

    cards: Vector
    lasts: Vector
    masks: Vector
    stamps: Vector
    marks: Vector
    offered: Vector
    parts: Vector
    counts: Vector


def fill_buckets(tables: TableArrays, lasts: Vector, factors: Vector) -> None:
    """Put each factor into the bucket of its first variable."""
    starts, following, scopes = tables.starts, tables.following, tables.scopes
    for factor in factors:
        bucket = len(lasts)
        for variable in scopes[starts[factor] : starts[factor + 1]]:
            bucket = min(bucket, variable)
        following[factor], lasts[bucket] = lasts[bucket], factor


def split(
    rules: SplittingRules,
    buckets: Buckets,
    tables: TableArrays,
    matches: Agreements,
    used: Vector,
    first: int,
    last: int,
) -> int:
    """Split buckets from ``first`` to ``last``, and return the next one, which is earlier if it needs more room.

    ``used`` counts the factors, all tables, the matches and the links. Its last two entries receive the tables and
    the variables of scopes that the next bucket may need.
    """
    starts, sizes, _, levels, following, _, _, _, _, scopes = tables
    cards, lasts, parts, factors = buckets.cards, buckets.lasts, buckets.parts, used[0]
    for bucket in range(first, last):
        count, length, level, table = 0, 1, 0, lasts[bucket]
        while table >= 0:
            count, length = count + 1, length + starts[table + 1] - starts[table] + rules.borrowed
            level, table = max(level, levels[table] + 1), following[table]
        region, links = used[1], (2 * rules.partners + 1) * count
        used[4], used[5] = links + 2, (rules.partners + 1) * length
        is_full = region + used[4] > len(sizes) or starts[region] + used[5] > len(scopes) or count > len(parts)
        if is_full or used[3] + used[4] > len(matches.earlier):
            return bucket
        if matches.starts[used[2]] + used[5] > len(matches.scopes):
            return bucket
        table = lasts[bucket]
        for position in range(count - 1, -1, -1):
            parts[position], table = table, following[table]
        _sort_messages(parts, count, sizes, factors, rules.open_regions)
        used[1] = stop = _partition(rules, buckets, tables, bucket, count, factors, region)
        if count == 0:
            sizes[region], tables.latest[region] = cards[bucket], -1
            used[1] = stop = region + 1
        offered = _offer(rules, buckets, tables, count, bucket) if rules.borrowed and stop > region + 1 else 0
        for own in range(region, stop):
            _write_region(rules, buckets, tables, bucket, own, offered)
            levels[own] = level
            if starts[own + 1] > starts[own] + 1:
                receiver = scopes[starts[own] + 1]
                following[own], lasts[receiver] = lasts[receiver], own
        if stop > region + 1:
            _match(rules, buckets, tables, matches, used, region, stop)
    return last


class Holders(NamedTuple):
    """The tables that hold each variable, as lists of positions in the scopes that go from ``heads`` to -1."""

    heads: Vector
    blocked: Vector
    following: Vector
    tables: Vector


def measure_buckets(buckets: Buckets, tables: TableArrays, holders: Holders, variables: Vector, sizes: Vector) -> None:
    """Note the size that each variable's bucket would have now, and forget the tables that a region has taken."""
    marks = buckets.marks
    for number, variable in enumerate(variables):
        position, earlier, size = holders.heads[variable], -1, 1.0
        while position >= 0:
            table = holders.tables[position]
            if not tables.homes[table]:
                earlier = position
                for other in tables.scopes[tables.starts[table] : tables.starts[table + 1]]:
                    if marks[other] != variable and holders.heads[other] >= 0:
                        marks[other], size = variable, min(size * buckets.cards[other], 1e300)
            elif earlier >= 0:
                holders.following[earlier] = holders.following[position]
            else:
                holders.heads[variable] = holders.following[position]
            position = holders.following[position]
        sizes[number] = size


def split_independent(
    rules: SplittingRules, buckets: Buckets, tables: TableArrays, holders: Holders, used: Vector, variables: Vector
) -> int:
    """Split the buckets of those ``variables`` that share no table with an earlier one, and pass their messages on.

    ``blocked`` is left 1 for those that share one, and 2 for those that are done. The rest is as in `split`.
    """
    starts, scopes, parts, marks = tables.starts, tables.scopes, buckets.parts, buckets.marks
    for number, variable in enumerate(variables):
        count, length, position, first = 0, 0, -1 if holders.blocked[variable] else holders.heads[variable], used[1]
        while position >= 0:
            table, position = holders.tables[position], holders.following[position]
            parts[min(count, len(parts) - 1)] = table
            count, length = count + 1, length + starts[table + 1] - starts[table]
        used[4], used[5] = count + 2, length
        if count > len(parts) or first + used[4] > len(tables.sizes) or starts[first] + length > len(scopes):
            return number
        for position in range(count // 2):
            parts[position], parts[count - 1 - position] = parts[count - 1 - position], parts[position]
        if not holders.blocked[variable]:
            holders.blocked[variable], holders.heads[variable] = 2, -1
        _sort_messages(parts, count, tables.sizes, used[0], rules.open_regions)
        used[1] = _partition(rules, buckets, tables, variable, count, used[0], first)
        for region in range(first, used[1]):
            scopes[starts[region]], stop, table = variable, starts[region] + 1, tables.latest[region]
            while table >= 0:
                for other in scopes[starts[table] : starts[table + 1]]:
                    if marks[other] != region and holders.blocked[other] < 2:
                        scopes[stop], marks[other], holders.blocked[other] = other, region, 1
                        holders.tables[stop], holders.following[stop] = region, holders.heads[other]
                        holders.heads[other], stop = stop, stop + 1
                table = tables.following[table]
            starts[region + 1] = stop
    return len(variables)


def _sort_messages(parts: Vector, count: int, sizes: Vector, factors: int, reach: int) -> None:
    """Move larger messages ahead. None goes further than ``reach``, so that a hub does not take quadratic time."""
    for position in range(1, count):
        table, place = parts[position], position
        while place > max(position - reach, 0) and parts[place - 1] >= factors:
            if sizes[parts[place - 1]] >= sizes[table]:
                break
            parts[place] = parts[place - 1]
            place -= 1
        parts[place] = table


def _partition(
    rules: SplittingRules, buckets: Buckets, tables: TableArrays, bucket: int, count: int, factors: int, first: int
) -> int:
    """Take each table into the region that it enlarges least, or else into a new one. Return the regions' end."""
    starts, sizes, homes, _, following, latest, _, _, weak, scopes = tables
    cards, masks, stamps, stop = buckets.cards, buckets.masks, buckets.stamps, first
    for turn in range(2 * count):
        # The weak tables come in a second round.
        table = buckets.parts[turn % count]
        if weak[table] != turn // count:
            continue
        scope = scopes[starts[table] + (table >= factors) : starts[table + 1]]
        for variable in scope:
            age = stop - stamps[variable]
            if age:
                masks[variable] = (masks[variable] & (1 << rules.open_regions) - 1) << age if age < 32 else 0
                stamps[variable] = stop
        best, least = stop, 0.0
        for region in range(max(first, stop - rules.open_regions), stop):
            growth, bit = 1.0, 1 << (stop - region)
            for variable in scope:
                if not masks[variable] & bit:
                    growth *= cards[variable]
            may_grow = growth * sizes[region] <= rules.max_states and (
                not weak[table] or sizes[region] == cards[bucket]
            )
            if (best == stop or growth < least) and (growth == 1 or may_grow):
                best, least = region, growth
        if best == stop:
            sizes[best], latest[best], least = sizes[table], -1, 1.0
            if table >= factors:
                sizes[best] /= cards[scopes[starts[table]]]
        if best == stop or sizes[best] == cards[bucket]:
            weak[best] = weak[table]
        sizes[best] *= least
        for variable in scope:
            masks[variable] |= 1 << (stop - best)
        homes[table], following[table], latest[best] = best, latest[best], table
        stop = max(stop, best + 1)
    return stop


def _offer(rules: SplittingRules, buckets: Buckets, tables: TableArrays, count: int, bucket: int) -> int:
    """List the bucket's variables that are eliminated last, the last one first, and return how many there are."""
    offered, marks, length = buckets.offered, buckets.marks, 0
    for table in buckets.parts[:count]:
        for variable in tables.scopes[tables.starts[table] : tables.starts[table + 1]]:
            if variable > bucket and marks[variable] != -2 - bucket:
                marks[variable], place = -2 - bucket, length
                while place and offered[place - 1] < variable:
                    offered[place] = offered[place - 1]
                    place -= 1
                offered[place], length = variable, min(length + 1, len(offered) - 1)
    return length


def _write_region(
    rules: SplittingRules, buckets: Buckets, tables: TableArrays, bucket: int, region: int, offered: int
) -> None:
    """Write a region's inputs and its ascending scope, with the variables that it has room to borrow."""
    starts, sizes, _, _, following, latest, input_starts, inputs, _, scopes = tables
    marks, start, table, count = buckets.marks, starts[region], latest[region], input_starts[region]
    scopes[start], stop = bucket, start + 1
    while table >= 0:
        for variable in scopes[starts[table] : starts[table + 1]]:
            if variable > bucket and marks[variable] != region:
                marks[variable], stop = region, _insert(scopes, stop, variable)
        inputs[count], count, table = table, count + 1, following[table]
    wanted = rules.borrowed if stop > start + 1 else 0
    for variable in buckets.offered[:offered]:
        if wanted and marks[variable] != region:
            wanted -= 1
            if sizes[region] * buckets.cards[variable] <= rules.max_states:
                sizes[region] *= buckets.cards[variable]
                stop = _insert(scopes, stop, variable)
    starts[region + 1], input_starts[region + 1], latest[region] = stop, count, -1


def _insert(scopes: Vector, stop: int, variable: int) -> int:
    place = stop
    while scopes[place - 1] > variable:
        scopes[place] = scopes[place - 1]
        place -= 1
    scopes[place] = variable
    return stop + 1


def _match(
    rules: SplittingRules,
    buckets: Buckets,
    tables: TableArrays,
    matches: Agreements,
    used: Vector,
    first: int,
    stop: int,
) -> None:
    """Match each region with those nearby that share most with it, and all regions on what all of them share."""
    starts, scopes, latest, marks, counts = tables.starts, tables.scopes, tables.latest, buckets.marks, buckets.counts
    # The variables that all regions share wait at the end of the matches' scopes, until a match takes them.
    common, length = matches.scopes[len(matches.scopes) - (starts[first + 1] - starts[first]) :], 0
    for variable in scopes[starts[first] : starts[stop]]:
        marks[variable] = 0
    for variable in scopes[starts[first] : starts[stop]]:
        marks[variable] += 1
        if marks[variable] == stop - first:
            common[length], length = variable, length + 1
    for variable in scopes[starts[first] : starts[stop]]:
        marks[variable] = -1
    is_common_needed = stop - first > rules.partners + 1 or stop - first == 2
    for one in range(first, stop if stop - first > 2 else first):
        low, high = max(first, one - rules.window), min(stop, one + rules.window)
        for variable in scopes[starts[one] : starts[one + 1]]:
            marks[variable] = one
        for other in range(low, high):
            counts[other - low] = 0 if other == one else _marked(scopes[starts[other] : starts[other + 1]], marks, one)
        for _ in range(min(rules.partners, high - low - 1)):
            best = 0
            for other in range(high - low):
                if counts[other] > counts[best]:
                    best = other
            if counts[best] == length:
                is_common_needed = True
                break
            _pair(tables, matches, used, marks, one, low + best, counts[best])
            counts[best] = 0
    if is_common_needed:
        match = _new_match(matches, used, common[:length], marks, -2)
        for region in range(first, stop):
            _link(matches, used, latest, match, region)


def _marked(scope: Vector, marks: Vector, mark: int) -> int:
    count = 0
    for variable in scope:
        if marks[variable] == mark:
            count += 1
    return count


def _pair(
    tables: TableArrays, matches: Agreements, used: Vector, marks: Vector, one: int, other: int, length: int
) -> None:
    """Match two regions on the ``length`` variables that they share, within a match of either if that has them."""
    scope, match = tables.scopes[tables.starts[other] : tables.starts[other + 1]], -1
    for region in (one, other):
        link = tables.latest[region]
        while link >= 0 and match < 0:
            known = matches.link_matches[link]
            own, found = matches.scopes[matches.starts[known] : matches.starts[known + 1]], 0
            if len(own) == length:
                for variable in scope:
                    if found < length and variable == own[found] and marks[variable] == one:
                        found += 1
            match, link = known if found == length else -1, matches.earlier[link]
    if match < 0:
        match = _new_match(matches, used, scope, marks, one)
    _link(matches, used, tables.latest, match, one)
    _link(matches, used, tables.latest, match, other)


def _new_match(matches: Agreements, used: Vector, scope: Vector, marks: Vector, mark: int) -> int:
    """Add a match on the variables that have the mark, or on all if that is negative."""
    match = used[2]
    stop = matches.starts[match]
    for variable in scope:
        if mark < 0 or marks[variable] == mark:
            matches.scopes[stop], stop = variable, stop + 1
    matches.starts[match + 1], used[2] = stop, match + 1
    return match


def _link(matches: Agreements, used: Vector, latest: Vector, match: int, region: int) -> None:
    link = latest[region]
    while link >= 0:
        if matches.link_matches[link] == match:
            return
        link = matches.earlier[link]
    link = used[3]
    matches.link_matches[link], matches.link_regions[link], matches.earlier[link] = match, region, latest[region]
    latest[region], used[3] = link, link + 1

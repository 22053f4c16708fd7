"""The compiled loop of PRT, which finds widest gaps without sorting the history at each level.

The cases in C are its *members*. Three structures serve three sizes of C.

**The whole history: `Columns`.** Each dimension's values stay sorted between cases, in *slots*
with holes among them, so an insertion only shifts values as far as the next hole. The widest gap
of each block of slots is kept up to date too. The first level therefore never reads everything.

**A large C: `Grid`.** With many dimensions a level drops few members, so it is cheaper to subtract
those from a histogram of each dimension than to look at the ones that stay. A wide gap shows as a
run of empty cells. Only runs long enough to rival the best interval so far are measured, in the
sorted values. The grid decides where to look and never what is found, so the result is exact.

**A small C: `Members`.** Setting one bit for each member's slot and reading the bits back sorts the
members in linear time. The gaps are then differences, and the nearest members are a slice.

Everything compiled lives in this file, because Numba's cache only notices changes to this one.
Hot loops index with unsigned numbers, which spares Numba's check for negative indices.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import int64, uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

# Slots are owned by these two or by cases, which are numbered from FIRST_CASE.
HOLE, BOUND, FIRST_CASE = 0, 1, 2
# Where the grid gives way to sorting. These affect speed only.
GRID_MIN_TAU = 0.3
GRID_MIN_MEMBERS = 48


class Columns(NamedTuple):
    """The history, sorted in each dimension. The first slot holds 0 and the last 1."""

    values: np.ndarray  # [dim, slot]; a hole repeats the value after it, so it adds no gap
    owners: np.ndarray  # [dim, slot], the case in that slot
    slots: np.ndarray  # [case, dim], the inverse of `owners`; one cache line serves many dims
    signposts: np.ndarray  # [dim, step], a slot at or before the values in that step of [0, 1]
    top: np.ndarray  # [dim], the last slot with a case in it
    block_gaps: np.ndarray  # [dim, block], the widest gap that starts in the block
    block_size: int


class Grid(NamedTuple):
    """Histograms of all dimensions at all resolutions, laid out like a binary heap.

    At a resolution of r cells, dimension d starts at index (M + d)·r, so halving an index gives
    the cell that contains it one step coarser. Counts are bytes and may wrap around to zero,
    which costs no more than a needless look at the values.
    """

    resolution: int  # the finest: a power of two, and no more than the cases
    cells: np.ndarray  # [case, dim], its index at the finest resolution
    history_counts: np.ndarray
    member_counts: np.ndarray
    is_member: np.ndarray  # [owner]; true of BOUND, so that every walk along the slots ends
    ends: np.ndarray  # [dim, 2], the slots of the lowest and the highest member
    dropped: np.ndarray  # the cases that the latest level dropped
    run_starts: np.ndarray  # [cell], whether a run of empty cells starts there


class Offers(NamedTuple):
    """What each dimension offers over C.

    Gaps are measured as if a case sat on both bounds, which is what a one-sided prior asks for.
    It changes nothing at a favoured bound: that offers the whole distance, which beats half of it.
    """

    is_open: np.ndarray
    gap_width: np.ndarray  # With the grid, a mere lower bound in dimensions that cannot win.
    gap_start: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class Members(NamedTuple):
    """A list of C, kept once C is small, and room to sort it."""

    cases: np.ndarray
    sorted_slots: np.ndarray
    sorted_values: np.ndarray
    slot_bits: np.ndarray  # all zero between uses


class State(NamedTuple):
    """All that the kernel reads and writes."""

    columns: Columns
    grid: Grid
    offers: Offers
    members: Members


def build_state(history: np.ndarray, capacity: int) -> State:
    """Index a history of at least one case, with room to grow to `capacity` cases."""
    dims = history.shape[1]
    columns = _build_columns(history, capacity)
    offers = Offers(np.empty(dims, np.bool_), *np.empty((4, dims)))
    members = Members(
        cases=np.empty(capacity + 1, np.uint32),
        sorted_slots=np.empty(capacity + 1, np.uint32),
        sorted_values=np.empty(capacity + 1),
        slot_bits=np.zeros(columns.values.shape[1] // 64 + 1, np.uint64),
    )
    return State(columns, _build_grid(history, capacity), offers, members)


def _build_columns(history: np.ndarray, capacity: int) -> Columns:
    count, dims = history.shape
    room = capacity - count
    # Two holes for each case to come keep shifts short. Shifts go upwards, so one more for each
    # at the end makes sure that they find a hole.
    taken = 1 + np.arange(count) * (count + 2 * room) // count
    top = int(taken[-1])
    size = top + room + 2
    next_taken = np.searchsorted(taken, np.arange(1, top + 1))
    # A power of two of steps, so that a value's step is computed without rounding.
    steps = np.linspace(0, 1, 2 ** (capacity // 16).bit_length() + 1)

    values = np.ones((dims, size))
    values[:, 0] = 0
    owners = np.full((dims, size), HOLE, np.uint32)
    owners[:, [0, -1]] = BOUND
    slots = np.empty((FIRST_CASE + capacity, dims), np.uint32)
    signposts = np.empty((dims, len(steps)), np.uint32)
    for dim, column in enumerate(history.T):
        order = column.argsort()
        values[dim, 1 : top + 1] = column[order][next_taken]
        owners[dim][taken] = FIRST_CASE + order
        slots[FIRST_CASE + order, dim] = taken
        signposts[dim] = 1 + values[dim, 1:].searchsorted(steps)
    block_size = math.isqrt(size)
    block_gaps = np.maximum.reduceat(np.diff(values), np.arange(0, size - 1, block_size), axis=1)
    return Columns(values, owners, slots, signposts, np.full(dims, top), block_gaps, block_size)


def _build_grid(history: np.ndarray, capacity: int) -> Grid:
    count, dims = history.shape
    resolution = 2 ** (max(count, GRID_MIN_MEMBERS).bit_length() - 1)
    offsets = (dims + np.arange(dims)) * resolution
    known = offsets + np.minimum(history * resolution, resolution - 1).astype(np.int64)
    cells = np.empty((FIRST_CASE + capacity, dims), np.uint32)
    cells[FIRST_CASE : FIRST_CASE + count] = known
    # One dimension more than the heap needs, as the search for runs reads past the last cell.
    counts = np.bincount(known.ravel(), minlength=(2 * dims + 1) * resolution)
    return Grid(
        resolution,
        cells,
        history_counts=counts.astype(np.uint8),
        member_counts=np.zeros(len(counts), np.uint8),
        is_member=np.arange(FIRST_CASE + capacity) == BOUND,
        ends=np.empty((dims, 2), np.int64),
        dropped=np.empty(capacity, np.uint32),
        run_starts=np.empty(resolution, np.bool_),
    )


# The kernel allocates nothing, so it can do without reference counts on its arrays (`_nrt`).
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
# Python never calls the parts, and leaving out their wrappers shortens compilation.
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_part = numba.njit(forceinline=True, **_NO_WRAPPERS, **_OPTIONS)


def _entry_point(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(nogil=True, **_OPTIONS)(function)


@_entry_point
def extend(
    state: State, count: int, sides: np.ndarray, draws: np.ndarray, cases: np.ndarray
) -> None:
    """Fill `cases` with those that follow the `count` in `state`, and add them to it.

    `draws` holds r for each new value, with the sign of its side of a gap's midpoint.
    """
    for row in range(len(cases)):
        _generate(state, count + row, sides, draws[row], cases[row])
        for dim in range(len(sides)):
            _insert(state.columns, FIRST_CASE + count + row, dim, cases[row, dim])
            _count_in(state.grid, FIRST_CASE + count + row, dim, cases[row, dim])


@_part
def _generate(
    state: State, count: int, sides: np.ndarray, draws: np.ndarray, case: np.ndarray
) -> None:
    """Write the case that follows a history of `count`."""
    dims = len(case)
    # Just under τ, so that rounding cannot push a whole τ·|C| up to the next number.
    tau = math.pow(count + 1, -1 / dims) * (1 - 1e-12)
    for dim in range(dims):
        _survey_history(state.columns, state.offers, dim)
    size = count
    for level in range(dims):
        dim, value = _choose(state.offers, sides, draws)
        case[dim] = value
        state.offers.is_open[dim] = False
        if level == dims - 1:
            break
        wanted = math.ceil(tau * size)
        if tau > GRID_MIN_TAU and size >= GRID_MIN_MEMBERS:
            if level == 0:
                _reset_grid(state.grid, state.columns, count)
            size = _recombine_on_grid(state, dim, value, size, wanted)
        else:
            size = _recombine_by_sorting(state, dim, value, size, wanted, size == count)


@_part
def _choose(offers: Offers, sides: np.ndarray, draws: np.ndarray) -> tuple[int, float]:
    """Return the dimension with the largest interval, the first on a tie, and its new value."""
    best, winner, value = -1.0, 0, 0.0
    for dim in range(len(sides)):
        if not offers.is_open[dim]:
            continue
        half, low, high = offers.gap_width[dim] / 2, offers.lowest[dim], 1 - offers.highest[dim]
        if half > best:
            best, winner, value = half, dim, offers.gap_start[dim] + half + draws[dim] * half
        if low > best and sides[dim] <= 0:
            best, winner, value = low, dim, abs(draws[dim]) * low
        if high > best and sides[dim] >= 0:
            best, winner, value = high, dim, 1 - abs(draws[dim]) * high
    return winner, min(value, 1.0)


# Sorted arrays


@_part
def _gather(source: np.ndarray, indices: np.ndarray, target: np.ndarray) -> None:
    """Copy `source[indices]` to `target`. In a loop of their own, the cache misses overlap."""
    for i in range(len(indices)):
        target[i] = source[indices[i]]


@_part
def _widest_gap(values: np.ndarray) -> tuple[float, float]:
    """Return the width and the start of the widest gap, the lowest on a tie."""
    width = start = 0.0
    after = values[1:]
    for i in range(len(after)):
        if after[i] - values[i] > width:
            width, start = after[i] - values[i], values[i]
    return width, start


@_part
def _nearest(values: np.ndarray, value: float, wanted: int) -> tuple[int, int]:
    """Return the slice of the `wanted` nearest values and all that tie with the last of them."""
    first, limit = 0, len(values) - wanted
    while first < limit:
        middle = (first + limit) // 2
        if value - values[middle] > values[middle + wanted] - value:
            first = middle + 1
        else:
            limit = middle
    end = first + wanted
    radius = max(value - values[first], values[end - 1] - value)
    while first > 0 and value - values[first - 1] <= radius:
        first -= 1
    while end < len(values) and values[end] - value <= radius:
        end += 1
    return first, end


# The whole history


@_part
def _find_slot(columns: Columns, dim: int, value: float) -> int:
    """Return the first slot, after that of the lower bound, that holds `value` or more."""
    values, signposts = columns.values[dim], columns.signposts[dim]
    slot = int64(signposts[int(value * (len(signposts) - 1))])
    while values[uint64(slot)] < value:
        slot += 1
    return slot


@_part
def _block_gap(columns: Columns, dim: int, block: int) -> tuple[float, float]:
    first = block * columns.block_size
    return _widest_gap(columns.values[dim][first : first + columns.block_size + 1])


@_part
def _insert(columns: Columns, case: int, dim: int, value: float) -> None:
    """Put a value in its slot, and pass each one that it displaces on until a hole takes it."""
    values, owners = columns.values[dim], columns.owners[dim]
    first = end = _find_slot(columns, dim, value)
    while case != HOLE:
        columns.slots[case, dim] = end
        values[end], value = value, values[end]
        owners[end], case = case, owners[end]
        end += 1
    columns.top[dim] = max(columns.top[dim], end - 1)
    for block in range((first - 1) // columns.block_size, (end - 1) // columns.block_size + 1):
        columns.block_gaps[dim, block] = _block_gap(columns, dim, block)[0]


@_part
def _survey_history(columns: Columns, offers: Offers, dim: int) -> None:
    """Open a dimension with what it offers over the whole history."""
    values, gaps = columns.values[dim], columns.block_gaps[dim]
    widest, width = 0, 0.0
    for block in range(len(gaps)):
        if gaps[block] > width:
            widest, width = block, gaps[block]
    offers.is_open[dim] = True
    offers.gap_width[dim], offers.gap_start[dim] = _block_gap(columns, dim, widest)
    offers.lowest[dim], offers.highest[dim] = values[1], values[columns.top[dim]]


@_part
def _copy_slots(columns: Columns, members: Members, dim: int, first: int, end: int) -> int:
    """Copy a range of slots, less its holes, to the sorted arrays, and return their length."""
    values, owners = columns.values[dim][first:end], columns.owners[dim][first:end]
    size = 0
    for i in range(len(values)):
        members.sorted_values[uint64(size)] = values[i]
        members.sorted_slots[uint64(size)] = first + i
        size += owners[i] != HOLE
    return size


@_part
def _nearest_in_history(
    columns: Columns, members: Members, dim: int, value: float, wanted: int
) -> tuple[int, int]:
    """Like `_nearest`, but copy only as much of the history as it takes to enclose the result."""
    slot, slot_count = _find_slot(columns, dim, value), columns.top[dim] + 1
    reach = wanted
    while True:
        low, high = max(slot - reach, 1), min(slot + reach, slot_count)
        size = _copy_slots(columns, members, dim, low, high)
        if size >= wanted:
            first, end = _nearest(members.sorted_values[:size], value, wanted)
            if (first > 0 or low == 1) and (end < size or high == slot_count):
                return first, end
        reach *= 2


# A small C


@_part
def _recombine_by_sorting(
    state: State, dim: int, value: float, size: int, wanted: int, is_whole_history: bool
) -> int:
    """Keep the members nearest to a value, update the offers, and return the new size of C."""
    columns, _, offers, members = state
    if is_whole_history:
        first, end = _nearest_in_history(columns, members, dim, value, wanted)
    else:
        _sort_members(columns, members, dim, size)
        first, end = _nearest(members.sorted_values[:size], value, wanted)
    if end - first < size:
        _gather(columns.owners[dim], members.sorted_slots[first:end], members.cases)
        _survey_by_sorting(columns, offers, members, end - first)
    return end - first


@_part
def _sort_members(columns: Columns, members: Members, dim: int, size: int) -> None:
    """Fill the sorted arrays with the members, in their order in one dimension."""
    slots, bits = members.sorted_slots[:size], members.slot_bits
    _gather(columns.slots[:, dim], members.cases[:size], slots)
    for slot in slots:
        bits[uint64(slot >> 6)] |= uint64(1) << uint64(slot & 63)
    rank = uint64(0)
    for index in range(len(bits)):
        word, bits[index] = bits[index], 0
        while word:
            # Several at a time, as a branch for each is mispredicted. Any surplus is written over.
            for _ in range(6):
                members.sorted_slots[rank] = uint64(64 * index) + trailing_zeros(word)  # type: ignore[call-arg]
                rank += uint64(word != 0)
                word &= word - uint64(1)
    _gather(columns.values[dim], slots, members.sorted_values)


@_part
def _survey_by_sorting(columns: Columns, offers: Offers, members: Members, size: int) -> None:
    for dim in range(len(offers.is_open)):
        if offers.is_open[dim]:
            _survey_dimension(columns, offers, members, dim, size)


@_part
def _survey_dimension(
    columns: Columns, offers: Offers, members: Members, dim: int, size: int
) -> None:
    """Set what one dimension offers over the listed members."""
    _sort_members(columns, members, dim, size)
    values = members.sorted_values
    offers.lowest[dim], offers.highest[dim] = values[0], values[size - 1]
    values[size] = 1.0
    width, start = _widest_gap(values[: size + 1])
    if values[0] >= width:  # the gap from 0
        width, start = values[0], 0.0
    offers.gap_width[dim], offers.gap_start[dim] = width, start


# A large C


@_part
def _count_in(grid: Grid, case: int, dim: int, value: float) -> None:
    """Add a new value to the histograms of the history."""
    offset = (grid.cells.shape[1] + dim) * grid.resolution
    cell = offset + min(int(value * grid.resolution), grid.resolution - 1)
    grid.cells[case, dim] = cell
    grid.history_counts[cell] += 1


@_part
def _reset_grid(grid: Grid, columns: Columns, count: int) -> None:
    """Make every case a member."""
    finest = grid.cells.shape[1] * grid.resolution
    source, target = grid.history_counts[finest:], grid.member_counts[finest:]
    for i in range(len(source)):  # Assigning the slice would take Numba seconds to compile.
        target[i] = source[i]
    grid.is_member[FIRST_CASE : FIRST_CASE + count] = True
    for dim in range(len(columns.top)):
        grid.ends[dim, 0], grid.ends[dim, 1] = 1, columns.top[dim]


@_part
def _recombine_on_grid(state: State, dim: int, value: float, size: int, wanted: int) -> int:
    """Drop the members farthest from a value, update the offers, and return the new size of C."""
    columns, grid, offers, members = state
    dropped = grid.dropped[: _drop_farthest(columns, grid, dim, value, size - wanted)]
    kept = size - len(dropped)
    if kept < GRID_MIN_MEMBERS:
        _list_members(grid, members)
        _survey_by_sorting(columns, offers, members, kept)
        return kept
    # One or two members a cell keep the runs a few cells long, and the grid shrinks along with C.
    halvings = 0
    while grid.resolution >> halvings > size:
        halvings += 1
    _count_out(grid, dropped, halvings)
    resolution = grid.resolution >> halvings
    while resolution > kept:
        resolution //= 2
        _halve(grid, resolution)
    _survey_by_grid(state, resolution, kept)
    return kept


@_part
def _next_member(owners: np.ndarray, is_member: np.ndarray, slot: int, step: int) -> int:
    """Walk from a slot to the first member or bound."""
    while not is_member[owners[uint64(slot)]]:
        slot += step
    return slot


@_part
def _drop_farthest(columns: Columns, grid: Grid, dim: int, value: float, count: int) -> int:
    """Move up to `count` members to `grid.dropped`, from both ends, and return their number."""
    values, owners, dropped = columns.values[dim], columns.owners[dim], grid.dropped
    low, high = grid.ends[dim, 0], grid.ends[dim, 1]
    for i in range(count):
        if value - values[low] > values[high] - value:
            dropped[i], low = low, _next_member(owners, grid.is_member, low + 1, 1)
        else:
            dropped[i], high = high, _next_member(owners, grid.is_member, high - 1, -1)
    # Those that tie with the farthest member left stay after all.
    radius = max(value - values[low], values[high] - value)
    while count > 0 and abs(values[dropped[count - 1]] - value) == radius:
        count -= 1
    for i in range(count):
        dropped[i] = owners[dropped[i]]  # from slot to case
        grid.is_member[dropped[i]] = False
    return count


@_part
def _list_members(grid: Grid, members: Members) -> None:
    size = 0
    for case in range(FIRST_CASE, len(grid.is_member)):
        if grid.is_member[case]:
            members.cases[size] = case
            size += 1


@intrinsic
def _prefetch(_typing_context: Any, _address: Any) -> tuple[Any, Callable[..., None]]:
    """Ask the CPU to start loading an address into its cache."""

    def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, args: Any) -> None:
        i32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, i32, i32, i32])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], signature)
        # The flags say: for reading, into every level of the cache, as data.
        builder.call(prefetch, [builder.inttoptr(args[0], pointer), i32(0), i32(3), i32(1)])

    return numba.void(numba.uintp), emit


@_part
def _count_out(grid: Grid, cases: np.ndarray, halvings: int) -> None:
    """Take cases out of the histograms. With many dimensions, this is the hottest loop."""
    for i in range(len(cases)):
        # The rows come in no order, so each would stall on memory unless asked for early.
        upcoming = grid.cells[cases[min(i + 6, len(cases) - 1)]]
        for offset in range(0, upcoming.nbytes + 63, 64):
            _prefetch(upcoming.ctypes.data + uint64(offset))  # type: ignore[call-arg]
        cells = grid.cells[cases[i]]
        for dim in range(len(cells)):
            grid.member_counts[uint64(cells[dim]) >> uint64(halvings)] -= 1


@_part
def _halve(grid: Grid, resolution: int) -> None:
    """Fill the histograms at `resolution` from those that are twice as fine."""
    size = grid.cells.shape[1] * resolution
    coarse = grid.member_counts[size : 2 * size]
    pairs = grid.member_counts[2 * size : 4 * size].view(np.uint16)
    for i in range(size):
        coarse[i] = pairs[i] + (pairs[i] >> 8)  # adds two bytes, in a form that vectorises


@_part
def _survey_by_grid(state: State, resolution: int, size: int) -> None:
    """Update the offers, skipping gaps that are narrower than one already known."""
    columns, grid, offers, members = state
    dims = len(offers.is_open)
    # Gaps only grow as members leave, so those from earlier levels set the first bar.
    bar = 0.0
    for dim in range(dims):
        if offers.is_open[dim]:
            _update_ends(columns, grid, offers, dim)
            bar = max(bar, offers.gap_width[dim])
    for dim in range(dims):
        if not offers.is_open[dim]:
            continue
        # A gap that reaches the bar spans this many whole cells, even allowing for rounding.
        run = int(bar * resolution - 1e-6) - 1
        counts = grid.member_counts[(dims + dim) * resolution :]
        if run < 1:  # Such a gap could leave no cell empty.
            _list_members(grid, members)
            _survey_dimension(columns, offers, members, dim, size)
        elif _mark_runs(counts, run, grid.run_starts[:resolution]):
            _measure_runs(columns, grid, offers, dim, resolution)
        bar = max(bar, offers.gap_width[dim])


@_part
def _update_ends(columns: Columns, grid: Grid, offers: Offers, dim: int) -> None:
    """Move inwards to the lowest and the highest member that are left."""
    values, owners, ends = columns.values[dim], columns.owners[dim], grid.ends[dim]
    ends[0] = _next_member(owners, grid.is_member, ends[0], 1)
    ends[1] = _next_member(owners, grid.is_member, ends[1], -1)
    offers.lowest[dim], offers.highest[dim] = values[ends[0]], values[ends[1]]


@_part
def _mark_runs(counts: np.ndarray, run: int, run_starts: np.ndarray) -> bool:
    """Mark each cell that may start `run` empty ones, and return whether there is any.

    Testing a fixed number of cells along the run lets the compiler vectorise the loop.
    """
    found = False
    for cell in range(len(run_starts)):
        occupied = np.uint8(0)
        for probe in range(8):
            occupied |= counts[uint64(cell + probe * (run - 1) // 7)]
        run_starts[cell] = occupied == 0
        found |= occupied == 0
    return found


@_part
def _measure_runs(columns: Columns, grid: Grid, offers: Offers, dim: int, resolution: int) -> None:
    """Measure the gaps at the marked cells, and offer the widest."""
    values, owners = columns.values[dim], columns.owners[dim]
    width = start = above = 0.0
    eights = grid.run_starts[:resolution].view(np.uint64)  # Marks are rare: skip eight at once.
    for index in range(len(eights)):
        if not eights[index]:
            continue
        for cell in range(8 * index, 8 * index + 8):
            if grid.run_starts[cell] and cell / resolution > above:
                slot = _find_slot(columns, dim, cell / resolution)
                below = values[_next_member(owners, grid.is_member, slot - 1, -1)]
                above = values[_next_member(owners, grid.is_member, slot, 1)]
                if above - below > width:
                    width, start = above - below, below
    if width >= offers.gap_width[dim]:
        offers.gap_width[dim], offers.gap_start[dim] = width, start

"""Kernels of the grouped Wiener filter (`_wiener.py`): block matching, and the linear algebra.

Images are flat arrays. A patch is named by its *corner*, the flat index of its first pixel, and
its pixels are a list of offsets from there. So the kernels serve planes, volumes and colour alike.

The small matrices of LANES groups are worked on together, one group in each SIMD lane. Element
(i, j) is the vector at the flat index ``i * row + j * LANES``, where `row` is the stride between
rows, in floats. Sides are padded to a multiple of 4, and all algebra goes in 4 x 4 blocks, whose
sums stay in registers. Swapping a matrix's two strides transposes it.

Kernels that call each other stay in this one file, since numba's cache notices no change
in another.
"""

from typing import Any

import numpy as np

from napari_nlmsb.support._jit import kernel, subroutine
from napari_nlmsb.support._simd import (
    LANES,
    count_bits,
    gather_four,
    less_mask,
    load,
    maximum,
    scatter_four,
    splat,
    sqrt,
    store,
)
from napari_nlmsb.support._types import Array

#: Hides that an integer is constant: numba would compile a callee again for each constant.
_runtime_int: Any = np.intp

#: Limit: the distance to a patch that may not be matched. It is above any real distance, and
#: the sum of two is still finite in float32.
FAR = np.float32(1e30)
#: Derived: the columns of a 4 x 4 block whose sums fit in the registers at once. AVX-512 has 32
#: registers, and AVX2 has 16.
_BLOCK_COLUMNS = 4 if LANES == 16 else 2
#: Limit: steps of the bisection. It is more than float32 has bits, so only ties, or a guess that is
#: far off, use them all up.
_BISECTIONS = 40
#: Tuned (benchmark `peers`): the fraction by which the diagonal of C + N is raised. Where signal
#: dwarfs noise, rounding in float32 could otherwise make a Cholesky pivot negative.
_RIDGE = 2e-5
#: Tuned (benchmark `peers`): the floor on a pivot, as a fraction of the noise's variance.
_MIN_PIVOT = 1e-3
#: Tuned (benchmark `peers`): the weight of the guide's patches in a group's mean. The noisy patches
#: have the remaining weight. Their mean keeps some noise, and the guide's keeps some blur.
_GUIDE_MEAN_WEIGHT = 0.6


@subroutine
def _patch_distances(
    image: Array,
    corner_penalty: Array,
    corner: int,
    patch_offsets: Array,
    run_offsets: Array,
    window_penalty: Array,
    out: Array,
) -> None:
    """Set `out` to the squared distances from the patch at `corner` to all in its search window.

    out[r * LANES + lane] is for the patch at corner + run_offsets[r] + lane, and includes both
    penalties of `find_groups`. Four runs are summed at a time, in the vectors a, b, c and d.
    """
    for r in range(0, len(run_offsets), 4):
        p, q, s, t = (
            corner + run_offsets[r],
            corner + run_offsets[r + 1],
            corner + run_offsets[r + 2],
            corner + run_offsets[r + 3],
        )
        a = load(corner_penalty, p) + load(window_penalty, r * LANES)
        b = load(corner_penalty, q) + load(window_penalty, (r + 1) * LANES)
        c = load(corner_penalty, s) + load(window_penalty, (r + 2) * LANES)
        d = load(corner_penalty, t) + load(window_penalty, (r + 3) * LANES)
        for k in range(len(patch_offsets)):
            offset = patch_offsets[k]
            reference = splat(image[np.uintp(corner + offset)])
            e, f = load(image, p + offset) - reference, load(image, q + offset) - reference
            g, h = load(image, s + offset) - reference, load(image, t + offset) - reference
            a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
        store(out, r * LANES, a)
        store(out, (r + 1) * LANES, b)
        store(out, (r + 2) * LANES, c)
        store(out, (r + 3) * LANES, d)


@subroutine
def _bracket_threshold(distances: Array, wanted: int, guess: float) -> tuple[Any, Any]:
    """Bisect for a threshold that has exactly `wanted` distances under it, starting at `guess`.

    Give (low, high), with at most `wanted` distances under low, and at least so many under high.
    They are equal unless ties leave no such threshold, or `_BISECTIONS` steps do not find it. The
    guess is tripled until it is too high.
    """
    low, high, bound = np.float32(0), FAR, np.float32(guess)
    for _ in range(_BISECTIONS):
        count, limit = 0, splat(bound)
        for i in range(0, len(distances), LANES):
            count += count_bits(less_mask(load(distances, i), limit))
        if count == wanted:
            return bound, bound
        if count < wanted:
            low = bound
        else:
            high = bound
        bound = (low + high) * np.float32(0.5) if high < FAR else bound * np.float32(3)
    return low, high


@kernel
def find_groups(
    image: Array,
    corner_penalty: Array,
    corners: Array,
    patch_offsets: Array,
    run_offsets: Array,
    window_penalty: Array,
    distances: Array,
    groups: Array,
) -> None:
    """Block matching: fill groups[g] with the corners of the patches nearest to that at corners[g].

    The reference patch comes first, and the others are not sorted. The search window is given as
    `run_offsets`, each the start of LANES adjacent candidates. Two penalties, each 0 or FAR, rule
    candidates out. `corner_penalty` is laid out like one colour of the image, and is FAR where no
    patch has its corner. `window_penalty` has a value for each candidate, and is FAR outside the
    window and at its centre. `distances` is scratch of the same length.
    """
    wanted, guess = groups.shape[1] - 1, 1.0
    for g in range(len(corners)):
        _patch_distances(
            image, corner_penalty, corners[g], patch_offsets, run_offsets, window_penalty, distances
        )
        low, high = _bracket_threshold(distances, wanted, guess)
        # The next reference patch lies nearby, so its threshold will be similar. The clipping
        # keeps the guess away from 0 and from FAR, where the search would stall.
        guess = min(max(low, 1e-3), 1e6)
        groups[g, 0], member_count, floor = corners[g], 0, np.float32(0)
        for ceiling in (low, high):  # The second round takes as many ties as are needed.
            if member_count == wanted:
                break
            for r in range(len(run_offsets)):
                values = load(distances, r * LANES)
                bits = less_mask(values, splat(ceiling)) & ~less_mask(values, splat(floor))
                while bits and member_count < wanted:
                    member_count += 1
                    # The count of bits is the lane of the lowest set bit, which is then cleared.
                    groups[g, member_count] = (
                        corners[g] + run_offsets[r] + count_bits((bits & -bits) - 1)
                    )
                    bits &= bits - 1
            floor = ceiling
        for j in range(member_count, wanted):  # Only if distances overflowed.
            groups[g, j + 1] = corners[g]


@subroutine
def _subtract_block(
    out: Array, at: int, out_row: int,
    left: Array, left_at: int, left_row: int, left_step: int,
    right: Array, right_at: int, right_row: int, right_step: int,
    count: int,
) -> None:  # fmt: skip
    """Subtract from a 4 x 4 block out[i, j] the sum over k < count of left[i, k] right[j, k].

    Each matrix is given by its array, the flat index of its first element (`at`), the stride of its
    first index (`row`) and, for the factors, the stride of k (`step`). The variable sij sums
    element (i, j). Where `_BLOCK_COLUMNS` is 2, the sums of columns 2 and 3 are never stored, so
    the compiler drops them, and the block takes two rounds.
    """
    for j in range(0, 4, _BLOCK_COLUMNS):
        s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(0)
        s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = splat(0)
        for k in range(count):
            p, q = left_at + k * left_step, right_at + j * right_row + k * right_step
            b0, b1 = load(right, q), load(right, q + right_row)
            b2 = load(right, q + 2 % _BLOCK_COLUMNS * right_row)
            b3 = load(right, q + 3 % _BLOCK_COLUMNS * right_row)
            a = load(left, p)
            s00, s01, s02, s03 = s00 + a * b0, s01 + a * b1, s02 + a * b2, s03 + a * b3
            a = load(left, p + left_row)
            s10, s11, s12, s13 = s10 + a * b0, s11 + a * b1, s12 + a * b2, s13 + a * b3
            a = load(left, p + 2 * left_row)
            s20, s21, s22, s23 = s20 + a * b0, s21 + a * b1, s22 + a * b2, s23 + a * b3
            a = load(left, p + 3 * left_row)
            s30, s31, s32, s33 = s30 + a * b0, s31 + a * b1, s32 + a * b2, s33 + a * b3
        sums = (s00, s10, s20, s30, s01, s11, s21, s31, s02, s12, s22, s32, s03, s13, s23, s33)
        for n in range(4 * _BLOCK_COLUMNS):
            p = at + (n % 4) * out_row + (j + n // 4) * LANES
            store(out, p, load(out, p) - sums[n])


@subroutine
def _gather_centred(
    image: Array, members: Array, strips: Array, patch_values: int, row: int,
    weight: float, mean: Array, out: Array,
) -> None:  # fmt: skip
    """Set out[sample, member] to the patches of LANES groups, less each group's mean patch.

    `members` holds their corners, with shape (members, LANES). `strips` are as in `filter_groups`.
    The mean is (1 - weight) times that of these patches, plus `weight` times what
    `mean` held before. It is left in `mean`.
    """
    count = len(members)
    for j in range(count):
        places, at = members[j], j * LANES
        for n in range(len(strips)):
            a, b, c, d = gather_four(image, strips[n, 0], places)
            length = strips[n, 1]
            # In a strip of under four pixels, the surplus values land on its last row. They are
            # stored first, so that the right value replaces them.
            store(out, at + min(3, length - 1) * row, d)
            store(out, at + min(2, length - 1) * row, c)
            store(out, at + min(1, length - 1) * row, b)
            store(out, at, a)
            at += length * row
    for i in range(patch_values):
        target = out[i * row :]
        total = splat(0)
        for j in range(count):
            total += load(target, j * LANES)
        total = total * splat((1 - weight) / count) + load(mean, i * LANES) * splat(weight)
        store(mean, i * LANES, total)
        for j in range(count):
            store(target, j * LANES, load(target, j * LANES) - total)


@subroutine
def _subtract_product(
    left: Array, right: Array, right_row: int, right_step: int, count: int,
    side: int, columns: int, row: int, out: Array,
) -> None:  # fmt: skip
    """Subtract left @ right.T from `out`, which has `side` rows and `columns` columns.

    `count` is the length of the summed axis. `left` and `out` have the row stride `row`. With
    `columns` 0 the product is symmetric, and only the blocks up to the diagonal are computed.
    """
    step = _runtime_int(LANES)
    for i0 in range(0, side, 4):
        for j0 in range(0, columns if columns else i0 + 4, 4):
            at, first = i0 * row + j0 * LANES, j0 * right_row
            _subtract_block(
                out, at, row, left, i0 * row, row, step, right, first, right_row, right_step, count
            )


@subroutine
def _solve_four(
    factor: Array, corner: int, down: int, across: int,
    x: Array, first: int, row: int, count: int, step: int,
) -> None:  # fmt: skip
    """Solve T x = b in place by forward substitution, for a 4 x 4 lower triangle T.

    T[i, k] is factor[corner + i down + k across], and its diagonal is stored as reciprocals. There
    are `count` right-hand sides: element i of the n-th is x[first + n step + i row].
    """
    p, q, r = corner + down, corner + 2 * down, corner + 3 * down
    t00, t10, t11 = load(factor, corner), load(factor, p), load(factor, p + across)
    t20, t21, t22 = load(factor, q), load(factor, q + across), load(factor, q + 2 * across)
    t30, t31 = load(factor, r), load(factor, r + across)
    t32, t33 = load(factor, r + 2 * across), load(factor, r + 3 * across)
    for n in range(count):
        at = first + n * step
        a = load(x, at) * t00
        b = (load(x, at + row) - t10 * a) * t11
        c = (load(x, at + 2 * row) - t20 * a - t21 * b) * t22
        store(x, at + 3 * row, (load(x, at + 3 * row) - t30 * a - t31 * b - t32 * c) * t33)
        store(x, at + 2 * row, c)
        store(x, at + row, b)
        store(x, at, a)


@subroutine
def _cholesky(matrix: Array, side: int, row: int, min_pivot: float) -> None:
    """Replace the lower triangle of -M, in `matrix`, by L with L L' = M: a blocked Cholesky.

    M comes negated because `_subtract_block` can only subtract. Its diagonal is first raised by the
    fraction `_RIDGE`. L's diagonal is stored as reciprocals, so that solving needs no division.
    """
    step = _runtime_int(LANES)
    for i in range(side):
        for j in range(i + 1):
            sign = splat(-1 - _RIDGE * (i == j))
            store(matrix, i * row + j * LANES, sign * load(matrix, i * row + j * LANES))
    for j0 in range(0, side, 4):
        # Subtract from these four columns what the finished columns account for.
        for i0 in range(j0, side, 4):
            at = i0 * row + j0 * LANES
            _subtract_block(
                matrix, at, row, matrix, i0 * row, row, step, matrix, j0 * row, row, step, j0
            )
        # Factorise their block on the diagonal.
        for j in range(j0, j0 + 4):
            inverse = splat(0)
            for i in range(j, j0 + 4):
                value = load(matrix, i * row + j * LANES)
                for k in range(j0, j):
                    value -= load(matrix, i * row + k * LANES) * load(matrix, j * row + k * LANES)
                if i == j:
                    inverse = splat(1) / sqrt(maximum(value, splat(min_pivot)))
                    value = splat(1)
                store(matrix, i * row + j * LANES, value * inverse)
        # Solve for the rows below that block.
        corner = j0 * (row + LANES)
        _solve_four(matrix, corner, row, step, matrix, corner + 4 * row, step, side - j0 - 4, row)


@subroutine
def _substitute(
    factor: Array, corner: int, down: int, across: int, x: Array, top: int, row: int,
    side: int, columns: int,
) -> None:  # fmt: skip
    """Solve T x = b in place by blocked forward substitution, for `columns` right-hand sides.

    T[i, k] is factor[corner + i down + k across], with reciprocals on its diagonal. Row i of b and
    of x starts at x[top + i row]. Starting both at their last rows, with negative strides and T's
    swapped, makes this the back substitution by T's transpose.
    """
    step = _runtime_int(LANES)
    for i0 in range(0, side, 4):
        for j0 in range(0, columns, 4):
            at, first = top + i0 * row + j0 * LANES, top + j0 * LANES
            _subtract_block(
                x, at, row, factor, corner + i0 * down, down, across, x, first, step, row, i0
            )
        first = top + i0 * row
        _solve_four(
            factor, corner + i0 * (down + across), down, across, x, first, row, columns, step
        )


@kernel
def filter_groups(
    noisy: Array,
    guide: Array,
    groups: Array,
    strips: Array,
    patch_values: int,
    noise: Array,
    is_white: bool,
    work: Array,
    members: Array,
    corrections: Array,
    counts: Array,
) -> None:
    """Subtract from `corrections` the estimated noise of every grouped patch: N (C + N)^-1 (y - m).

    y is a noisy patch, m its group's mean, and C the covariance of the group's patches in `guide`.
    m blends the means of the noisy and the guide's patches, by `_GUIDE_MEAN_WEIGHT`.
    Adding the correction to y gives the Wiener estimate m + C (C + N)^-1 (y - m).

    `groups` holds corners, with shape (groups, members). A patch's values are read
    as `strips`: the (offset, length) of runs of up to four adjacent pixels.

    `noise` is (members - 1) N as a padded matrix of vectors. That factor cancels, and saves
    dividing the scatter matrix to get C. `is_white` says that N is a multiple of the identity.
    `work` has five scratch rows as long as `noise`, and `members` is scratch of shape (members,
    LANES). `counts` is raised by 1 at the corner of each patch that is filtered.
    """
    count = groups.shape[1]
    side, columns = (patch_values + 3) // 4 * 4, (count + 3) // 4 * 4
    row, lanes, zero = len(noise) // side, _runtime_int(LANES), _runtime_int(0)
    last_row = (side - 1) * row
    matrix, deviations, solved, mean, active = work[0], work[1], work[2], work[3], work[4]
    for first in range(0, len(groups), LANES):
        # Spare lanes repeat the last group, and are masked out when the results are added.
        used = min(LANES, len(groups) - first)
        for lane in range(LANES):
            active[lane] = lane < used
            for j in range(count):
                members[j, lane] = groups[first + min(lane, used - 1), j]

        # Factorise C + N = L L'.
        _gather_centred(guide, members, strips, patch_values, row, 0.0, mean, deviations)
        for i in range(side):
            for at in range(i * row, i * row + (i // 4 + 1) * 4 * LANES, LANES):
                store(matrix, at, splat(0) - load(noise, at))
        _subtract_product(deviations, deviations, row, lanes, count, side, zero, row, matrix)
        _cholesky(matrix, side, row, noise[0] * _MIN_PIVOT)

        # solved = (C + N)^-1 (y - m), by substitution with L and then with L'.
        _gather_centred(noisy, members, strips, patch_values, row, _GUIDE_MEAN_WEIGHT, mean, solved)
        _substitute(matrix, zero, row, lanes, solved, zero, row, side, columns)
        _substitute(
            matrix,
            last_row + (side - 1) * LANES,
            -lanes,
            -row,
            solved,
            last_row,
            -row,
            side,
            columns,
        )

        # deviations = -N solved. For white noise that is a scaling, and otherwise a product.
        factor = splat(-noise[0] if is_white else 0)
        for i in range(side):
            for at in range(i * row, i * row + columns * LANES, LANES):
                store(deviations, at, load(solved, at) * factor)
        if not is_white:
            _subtract_product(
                noise, solved, lanes, row, patch_values, side, columns, row, deviations
            )

        # Add each patch's correction at its place in the image.
        lane_mask, zeros = load(active, 0), splat(0)
        for j in range(count):
            places, at = members[j], j * LANES
            for n in range(len(strips)):
                length = strips[n, 1]
                b = load(deviations, at + row) * lane_mask if length > 1 else zeros
                c = load(deviations, at + 2 * row) * lane_mask if length > 2 else zeros
                d = load(deviations, at + 3 * row) * lane_mask if length > 3 else zeros
                scatter_four(
                    corrections, strips[n, 0], places, (load(deviations, at) * lane_mask, b, c, d)
                )
                at += length * row
        for g in range(first, first + used):
            for j in range(count):
                counts[groups[g, j]] += 1

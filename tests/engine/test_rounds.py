"""How trajectories are divided into rounds, groups and shards."""

from hypothesis import given
from hypothesis import strategies as st

from fgsmpi.engine.rounds import Round, next_round


def rounds(count, ranks, each_rank, batch, largest_group=64):
    left = range(count)
    while left:
        numbers = next_round(left, ranks, each_rank, 4, batch)
        yield Round(numbers, ranks, batch and min(batch, len(numbers)), largest_group)
        left = left[len(numbers) :]


@given(
    st.integers(1, 300),
    st.integers(1, 23),
    st.integers(8, 400),
    st.none() | st.integers(1, 60),
    st.integers(1, 9),
)
def test_each_trajectory_is_held_once_and_each_batch_by_one_group(
    points, ranks, each_rank, batch, largest_group
):
    held = []
    for round_ in rounds(4 * points, ranks, each_rank, batch and 4 * batch, largest_group):
        assert round_.numbers.start % (4 * (batch or 1)) == 0
        for rank in range(ranks):
            mine, group = round_.held(rank), round_.group(rank)
            held += mine
            assert rank in group
            assert len(mine) <= round_.most_held
            assert all(round_.group(member) == group for member in group)
            shared = [number for member in group for number in round_.held(member)]
            if batch and shared:
                assert shared[0] % (4 * batch) == 0
                assert (shared[-1] + 1) % (4 * batch) == 0 or shared[-1] + 1 == 4 * points
    assert held == list(range(4 * points))


def test_ten_thousand_ranks_stay_busy_in_small_groups_and_bounded_memory():
    for count in (10**8, 10**9, 10**11):
        planned = list(rounds(count, 10_000, 90_000, 16384))
        assert max(round_.most_held for round_ in planned) <= 90_000
        assert max(len(round_.group(0)) for round_ in planned) <= 64
        assert count / 10_000 / sum(round_.most_held for round_ in planned) > 0.95

"""The rows of a checkpoint, written by some ranks and read by others."""

from pathlib import Path

import numpy as np
import pytest

from fgsmpi.engine.rounds import Round
from fgsmpi.store import trajectories

ROWS = np.random.default_rng(0).normal(size=(20_000, 9))


def written_by(ranks):
    held = [Round(range(len(ROWS)), ranks).held(rank) for rank in range(ranks)]
    stretches = trajectories.lay_out(held, ROWS.shape[1])
    for stretch in stretches:
        trajectories.write_rows(Path(), stretch, np.split(ROWS[stretch.first : stretch.end], [7], axis=1))
    return stretches


def test_a_rank_reads_what_it_keeps_from_a_bounded_number_of_files(monkeypatch):
    stretches, reads, read_block = written_by(128), [], trajectories._read_block
    assert len(list(Path().iterdir())) == trajectories.MOST_FILES
    monkeypatch.setattr(
        trajectories, "_read_block", lambda *given: reads.append(given[2]) or read_block(*given)
    )
    for rank in range(127):
        numbers, _ = Round(range(len(ROWS)), 127).held(rank), reads.clear()
        found = np.zeros((len(numbers), 9))
        trajectories.read_rows(Path(), stretches, numbers, np.split(found, [2], axis=1))
        np.testing.assert_array_equal(found, ROWS[numbers])
        assert (len(reads) <= 3, sum(map(len, reads))) == (True, len(numbers))


@pytest.mark.parametrize("spoil", [lambda row: bytes(80), lambda row: row[8:16] + row[:8] + row[16:]])
def test_a_row_of_zeros_or_of_swapped_words_is_found_out(spoil):
    stretches, path = written_by(1), Path("trajectories-0.bin")
    data = path.read_bytes()
    path.write_bytes(spoil(data[:80]) + data[80:])
    with pytest.raises(ValueError, match="checksum"):
        trajectories.read_rows(Path(), stretches, range(3), [np.zeros((3, 9))])
